"""The paper's Table 1 with its constants measured on a task, beside what the estimators need."""

import copy
import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Generator

from qrkhs._core import files, limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs._core.sampling import seeded
from qrkhs.circuits.circuit import qubits_for
from qrkhs.envs import TabularMDP, make_env
from qrkhs.estimators import Hardware, make_estimator
from qrkhs.experiments import cli
from qrkhs.experiments.config import Config
from qrkhs.experiments.curves import trainer_at
from qrkhs.experiments.gates import gate_rows
from qrkhs.modules import GaussianPolicy, Policy
from qrkhs.modules.policies.base import closed_form
from qrkhs.oracles import CriticGradientOracle, Oracle, ValueOracle
from qrkhs.oracles import sampling as draws
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC, Reinforce


@dataclass(frozen=True)
class ResourceReport:
    """What a gradient within ε costs on one task.

    Attributes:
        constants: the symbols of the paper's Table 1, as measured.
        formulas: the table's bounds with those constants, without the factors that Õ hides.
        measured: for each algorithm and estimator, the queries that it spends to guarantee ε,
            the budget at which its (1 − δ)-quantile error is really ε, and the guaranteed run's
            depth and qubits. None stands for more than the limit on queries.
        gates: for each circuit that can be built, the `qubits` and `two_qubit_gates` of one call,
            and the `error_per_gate` at which that call has the given noise.
    """

    constants: dict[str, float]
    formulas: list[dict[str, Any]]
    measured: list[dict[str, Any]]
    gates: list[dict[str, Any]] = field(default_factory=list)


def resource_report(
    env: Any,
    policy: Policy,
    epsilon: float = 0.01,
    delta: float = 0.05,
    *,
    norm: float = 2,
    trials: int = 100,
    seed: int = 0,
    noise: float | None = None,
) -> ResourceReport:
    """Measure the report at the policy's present parameters.

    On a finite MDP the critics are exact. Elsewhere constants are extremes over real rollouts.

    Args:
        env: an environment, or whatever `make_env` takes.
        policy: the policy, which is copied.
        epsilon: the largest error of any coordinate of a gradient.
        delta: the chance with which that error may be exceeded.
        norm: the paper's p.
        trials: the estimates made at each budget that is tried.
        seed: fixes all randomness.
        noise: that of one oracle call, such as the level that a device map names. It is turned
            into an error rate per gate, and leaves the measured costs as on a perfect computer.
    """
    epsilon, norm = within("epsilon", epsilon, "(0, inf)"), within("norm", norm, "[1, inf]")
    env, policy, trials = make_env(env), copy.deepcopy(policy), whole("trials", trials)
    noise = None if noise is None else Hardware(noise=noise).noise
    finite = isinstance(env, TabularMDP)
    shared: dict[str, Any] = {"estimator": "exact", "delta": delta, "seed": seed}
    critics: dict[str, Any] = shared | {"exact_critic": finite}
    with closed_form(policy), torch.no_grad():
        trainers: dict[str, Any] = {
            "reinforce": Reinforce(env, policy, **shared),
            "cqrac": CQRAC(env, policy, **critics),
            "cqrnac": CQRNAC(env, policy, **critics),
        }
        if isinstance(policy, GaussianPolicy):
            trainers["dcqrac"] = DCQRAC(env, policy, **critics)
        oracles = {name: trainer.gradient_oracle() for name, trainer in trainers.items()}
        constants = _constants(trainers, oracles["cqrnac"], norm) | {
            "epsilon": epsilon,
            "delta": delta,
        }
        if finite:
            oracles["numerical"] = ValueOracle(env, policy)
        generator = seeded("resources", seed)
        measured = [
            {"algorithm": algorithm, "estimator": name}
            | _needs(oracle, name, epsilon, delta, trials, generator)
            for algorithm, oracle in oracles.items()
            for name in _estimators(algorithm)
        ]
        gates = gate_rows(env, policy, oracles, noise)
    return ResourceReport(constants, _formulas(constants), measured, gates)


def _estimators(algorithm: str) -> tuple[str, ...]:
    if algorithm == "numerical":
        return "parameter-shift", "central-difference", "qgradient"
    return ("mc", "qbounded", "qwindowed", *["qestimator"] * (algorithm == "cqrac"))


def _constants(trainers: dict[str, Any], critic_oracle: Any, norm: float) -> dict[str, float]:
    trainer = trainers["cqrac"]
    env, policy, samples = trainer.env, trainer.policy, trainer.samples()
    scores, shares = (
        policy.scores(samples.states, samples.actions),
        samples.weights / samples.weights.sum(),
    )
    advantages = trainer.critic.advantage(samples.states, samples.actions)
    deviations = (
        (scores.weighted_squares(shares) - scores.combine(shares).square()).clamp_min(0).sqrt()
    )
    rewards = (
        env._payoffs[env._chances > 0]
        if trainer.finite
        else trainer.latest_rollouts(trainer.rollouts).rewards
    )
    found = {
        "d": scores.shape[1],
        "T": env.horizon,
        "gamma": env.gamma,
        "p": norm,
        "r_max": rewards.abs().max(),
        "B_p": scores.norms(norm).max(),
        "Delta_Q": advantages.abs().max(),
        "sigma_Q": (shares @ (advantages - shares @ advantages).square()).sqrt(),
        "sigma_grad_p": torch.linalg.vector_norm(deviations, norm),
        "temperature": getattr(policy, "temperature", None),
    }
    if isinstance(critic_oracle, CriticGradientOracle):
        found["E"] = critic_oracle.largest_residuals().max()
        found["D"] = ValueOracle(env, policy).policy_slope()
        reward_qubits = qubits_for(len(env.rewards.unique()))
        found["trajectory_qubits"] = env.horizon * (
            qubits_for(env.n_states) + qubits_for(env.n_actions) + reward_qubits
        )
    else:
        found["E"] = trainers["cqrnac"].samples().advantages.abs().max()
    if "dcqrac" in trainers:
        slopes = trainers["dcqrac"].critic.action_gradient(samples.states)
        found["kappa_p"] = (
            policy.basis.rows(samples.states, torch.ones_like(slopes[:, :1])).norms(norm).max()
        )
        found["C_p"] = torch.linalg.vector_norm(slopes, norm, dim=1).max()
    return {k: v.item() if torch.is_tensor(v) else v for k, v in found.items() if v is not None}


def _formulas(c: dict[str, float]) -> list[dict[str, Any]]:
    # H stands for the paper's 1/(1 − γ), or T where that is infinite.
    reach = (c["T"] if c["gamma"] == 1 else 1 / (1 - c["gamma"])) / c["epsilon"]
    dims = c["d"] ** max(0, 0.5 - 1 / c["p"])
    rows = [
        ("parameter shift", "(temperature r_max T H/eps)^2", ("temperature", "r_max", "T"), None),
        ("numerical", "sqrt(d) D T^2 r_max H/eps", ("D", "T", "T", "r_max"), c["d"] ** 0.5),
        ("reinforce", "d^xi B_p T r_max H/eps", ("B_p", "T", "r_max"), dims),
        ("cqrac", "d^xi Delta_Q B_p H/eps", ("Delta_Q", "B_p"), dims),
        ("cqrac", "d^xi sigma_Q sigma_grad_p H/eps", ("sigma_Q", "sigma_grad_p"), dims),
        ("dcqrac", "d^xi kappa_p C_p H/eps", ("kappa_p", "C_p"), dims),
        ("cqrnac", "d^xi E B_p H/eps", ("E", "B_p"), dims),
    ]
    formulas = []
    for algorithm, text, symbols, factor in rows:
        if all(symbol in c for symbol in symbols):
            size = reach * math.prod(c[symbol] for symbol in symbols)
            classical = (
                size * (factor if algorithm in ("numerical", "cqrac") and factor else 1)
            ) ** 2
            formulas.append(
                {
                    "algorithm": algorithm,
                    "formula": text,
                    "quantum": factor and factor * size,
                    "classical": classical,
                }
            )
    return formulas


def _needs(
    oracle: Any, name: str, epsilon: float, delta: float, trials: int, generator: Generator
) -> dict[str, Any]:
    estimator = make_estimator(name)
    needs = dict.fromkeys(("guaranteed", "needed", "depth", "qubits"))
    if estimator.classical and isinstance(oracle, Oracle):
        oracle = draws.pool(oracle, generator)  # where it is a pool, resampling it is a bootstrap
    elif estimator.classical and not oracle.listable:
        return needs
    least, mean = estimator.least_queries(oracle.dim, delta), oracle.mean()
    try:
        sure = estimator.estimate(oracle, epsilon=epsilon, delta=delta, generator=generator)
    except InputError:
        return needs
    budget = max(sure.queries, least)
    for _ in range(4):
        found = estimator.estimate(oracle, budget, delta=delta, generator=generator, trials=trials)
        excess = float((found.value - mean).abs().amax(1).quantile(1 - delta)) / epsilon
        budget = min(
            max(least, round(budget * excess ** (2 if estimator.classical else 1))), limits.QUERIES
        )
    return {
        "guaranteed": sure.queries,
        "needed": budget,
        "depth": sure.depth,
        "qubits": sure.qubits,
    }


def report(config: Config, args: Any) -> None:
    """The `resources` command."""
    folder = config.out and Path(config.out).expanduser()
    if folder:
        files.check_unused(folder)
    trainer = trainer_at(config, args.checkpoint, args.trust)
    found = resource_report(
        trainer.env,
        trainer.policy,
        config.epsilon or 0.01,
        trainer.delta,
        norm=args.norm,
        trials=args.trials,
        seed=trainer.seed,
        noise=trainer.estimator.hardware.noise or None,
    )
    print("Constants of the task")
    cli.print_table([{"name": k, "value": v} for k, v in found.constants.items()], header=False)
    print("\nThe paper's bounds on queries, without hidden factors; H = 1/(1 - gamma)")
    cli.print_table(found.formulas)
    print("\nOn a perfect computer: queries to guarantee eps, and the budget that reaches it")
    cli.print_table(found.measured)
    if found.gates:
        print("\nOne oracle call, after Qiskit's transpiler; error_per_gate gives it --noise")
        cli.print_table(found.gates)
    else:
        print("\nNo gates are counted, since this task's circuits cannot be built.")
    if folder:
        with files.locked(folder):
            files.write_text(folder / "resources.json", json.dumps(asdict(found), indent=2) + "\n")
