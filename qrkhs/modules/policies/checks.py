"""What happens when a user's network or policy is not a map from one state to its outputs.

A module that mixes the rows of a batch is refused, since no policy has the value that would be
reported. One that is random, or that cuts the graph, may be meant so and gets a warning.
"""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils.hooks import RemovableHandle

from qrkhs._core.compat.stored_settings import refuse_unless_stored
from qrkhs._core.errors import warn
from qrkhs.envs import Environment
from qrkhs.envs.observations import shares_observations
from qrkhs.modules.kernels.registry import KERNELS, Kernel
from qrkhs.modules.overrides import is_unmodified
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.calling import backward_failure
from qrkhs.modules.policies.gaussian import Gaussian
from qrkhs.modules.policies.masking import renormalise
from qrkhs.modules.policies.probe import MIXES_ROWS, Probe, are_probabilities
from qrkhs.modules.policies.trials import left_unchanged, trial_states

_VARIES = (
    "the policy gives different outputs for the same states, so it is random (as with shots) or "
    "has a memory, and its values and gradients are not exact; make it a function of the state"
)
_CUT_OFF = (
    "{} changes the policy but gets no gradient, because the graph is cut (by detach, NumPy, "
    "rounding, or a Qiskit network without input_gradients=True); mend that or freeze it"
)
_GIVES_PROBABILITIES = (
    "the network gives probabilities, but they are read as logits and go through another softmax, "
    "which keeps the policy near uniform; return their logarithm, or remove the last softmax"
)
_NO_PROBABILITIES = (
    "the policy's forward must give a row of probabilities for each state of any batch; "
    "end it with a softmax over the last dimension"
)
_CHANGES_STATES = (
    "the policy changes the states that it is given, as `states /= 2` or a first layer with "
    "inplace=True does, and so alters the task's own; work on states.clone()"
)
_SEES_INDICES = (
    "the policy tells apart states that share an observation, as a table with a row for each state "
    "does; compute it from the vectors that forward is given"
)
_FLOAT32_ONLY = (
    "the policy runs only in float32, but training converts it to float64; cast inside forward, "
    "or pass the bare network, which may stay in float32"
)

# The warnings that each policy has had, so that the checks during training do not repeat them.
_WARNED: weakref.WeakKeyDictionary[Policy, set[str]] = weakref.WeakKeyDictionary()


def check_network(
    policy: Policy,
    network: nn.Module,
    dtype: torch.dtype,
    outputs: Callable[[Tensor], Tensor],
    states: Tensor,
) -> None:
    """Refuse or warn about the `network` of a new policy, which `outputs` calls in `dtype`."""
    gives_logits = not isinstance(policy, Gaussian)
    # A shift of all logits, such as by the batch's largest, does not change the policy.
    function = (lambda batch: outputs(batch).softmax(-1)) if gives_logits else outputs
    refusals: list[str] = []
    cautions: list[str] = []
    with left_unchanged(network), contextlib.suppress(Exception):
        network.to(states.device, dtype)
        refusals, cautions = _faults(Probe(policy, function, states))
        if gives_logits and Probe(network, outputs, states).always_gives_probabilities():
            cautions.append(_GIVES_PROBABILITIES)
    _report(policy, refusals, cautions, again=False)


def check_policy(policy: Policy, env: Environment, again: bool = False) -> None:
    """Refuse or warn about a policy that has a user's code in it, or mend it with a hook.

    If the check is made `again` during training, a fault only gets a warning, and only once. A
    `forward` that raises is left to do so in training, with its own traceback.
    """
    if is_built_in(policy) or has_shot_noise(policy) or any(map(is_lazy, policy.parameters())):
        return
    probe = Probe(policy, policy._outputs, trial_states(env))
    refusals: list[str] = []
    cautions: list[str] = []
    promote = evaluate = False
    with left_unchanged(policy), contextlib.ExitStack() as hooks, contextlib.suppress(Exception):
        policy.to(probe.states.device, torch.float64).eval()
        if promote := not _runs(probe):
            for handle in _promote_float32(policy):
                hooks.enter_context(handle)
            promote = _runs(probe)
        if promote or _runs(probe):
            refusals, cautions = _policy_faults(policy, probe)
            evaluate = _VARIES not in cautions and _depends_on_mode(probe)
        elif _runs(Probe(policy.float(), policy._outputs, probe.states.float())):
            refusals = [_FLOAT32_ONLY]
        if shares_observations(policy.spaces.states):
            table = Probe(policy, lambda _: policy.probabilities(), env.typical_states())
            refusals += [_SEES_INDICES] if table.tells_equal_states_apart() else []
    _report(policy, refusals, cautions, again)
    if promote:
        _promote_float32(policy)
    if evaluate:
        policy.register_forward_pre_hook(_stay_in_evaluation_mode)


def is_built_in(policy: Policy) -> bool:
    """Return True if no part of the policy, such as its kernel or a hook, is a user's code."""
    kernels = [part for part in policy.modules() if isinstance(part, Kernel)]
    users_kernel = any(type(kernel) not in KERNELS.classes.values() for kernel in kernels)
    users_sigma = isinstance(policy, Gaussian) and policy._state_covariance is not None
    return is_unmodified(policy, allowed_hook=renormalise) and not users_kernel and not users_sigma


def has_shot_noise(policy: Policy) -> bool:
    """Return True if a kernel of the policy is estimated from shots, and so is meant to vary."""
    kernels = (part for part in policy.modules() if isinstance(part, Kernel))
    return any(getattr(kernel, "shots", None) for kernel in kernels)


def _faults(probe: Probe) -> tuple[list[str], list[str]]:
    """Return the reasons to refuse a module, and the reasons to warn about it."""
    noise = probe.noise()
    if not noise and probe.mixes_rows():
        return [f"the policy's {MIXES_ROWS}"], []
    cautions = [_VARIES] if noise else []
    with contextlib.suppress(Exception):  # a backward pass that fails is reported elsewhere
        cautions += [_CUT_OFF.format(name) for name in probe.cut_off(noise)[:1]]
    return [], cautions


def _policy_faults(policy: Policy, probe: Probe) -> tuple[list[str], list[str]]:
    """Return the `_faults` of a policy, with those that `find_calling` rules out for a network."""
    outputs = probe.outputs()
    refusals, cautions = _faults(probe)
    if probe.changes_states():  # on a finite MDP, it would overwrite the table of states
        (cautions if policy.spaces.states is None else refusals).append(_CHANGES_STATES)
    if failure := backward_failure(policy, lambda: probe.function(probe.states.clone())):
        refusals.append(f"the policy {failure}")
    rows = outputs.shape[:-1] == (len(probe.states),)
    if policy.spaces.actions is not None and not (rows and are_probabilities(outputs)):
        cautions.append(_NO_PROBABILITIES)
    return refusals, cautions


def _report(policy: Policy, refusals: list[str], cautions: list[str], again: bool) -> None:
    if not again:
        for message in refusals:
            refuse_unless_stored(message)
        _WARNED[policy] = set(refusals)
    warned = _WARNED.setdefault(policy, set())
    for message in refusals + cautions:
        if message not in warned:
            warned.add(message)
            warn(message)


def _runs(probe: Probe) -> bool:
    with contextlib.suppress(Exception):
        probe.outputs()
        return True
    return False


def _depends_on_mode(probe: Probe) -> bool:
    """Return True if the module is random or mixes rows once it is put in training mode."""
    probe.module.train()
    return bool(probe.noise()) or probe.mixes_rows()


def _stay_in_evaluation_mode(policy: nn.Module, _: Any) -> None:
    if any(part.training for part in policy.modules()):
        policy.eval()
        warn(
            "in training mode the policy depends on more than the state, as with dropout or batch "
            "statistics, so it was put in evaluation mode; call eval() on it before training"
        )


def _promote_float32(policy: Policy) -> list[RemovableHandle]:
    """Make the policy's layers cast float32 inputs to float64, if they have float64 parameters.

    A layer such as Qiskit's gives float32 whatever it is given, which the next layer would reject.
    """
    layers = (part for part in policy.modules() if list(part.parameters(recurse=False)))
    return [layer.register_forward_pre_hook(_cast_inputs) for layer in layers]


def _cast_inputs(layer: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    dtype = next(layer.parameters()).dtype
    return tuple(
        x.to(dtype) if isinstance(x, Tensor) and x.dtype == torch.float32 else x for x in inputs
    )
