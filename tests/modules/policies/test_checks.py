"""A module that is no repeatable, differentiable map from one state is mended, named or refused."""

import copy
import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from qrkhs._core.errors import InputWarning
from qrkhs.modules import Policy, make_policy
from qrkhs.trainers import Reinforce
from tests.support import close, refused

pytestmark = pytest.mark.filterwarnings("error::qrkhs._core.errors.InputWarning")


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(()))
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        self.mean += x.detach().mean()
        return x + self.mean


class Wrapped(Policy):
    def __init__(self, env, layers):
        super().__init__(env)
        self.layers = layers

    def forward(self, states):
        return self.layers(states).softmax(-1)


def network(middle, *tail):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(2, 6), middle, nn.Linear(6, 4), *tail)


@pytest.fixture(params=["bare", "subclass"])
def given(request, control):
    return lambda module: module if request.param == "bare" else Wrapped(control, module)


def random_states():
    return torch.rand(1).item(), np.random.rand(), random.random()


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.BatchNorm1d(6, track_running_stats=False),
        lambda: nn.Softmax(0),
        lambda: Apply(lambda x: x.cumsum(0)),
        lambda: Apply(lambda x: x / x.norm()),
    ],
)
def test_mixing_rows_is_refused(make, given, control):
    with refused("other states in the batch"):
        Reinforce(control, given(network(make())))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env, module: make_policy(module, env),
        lambda env, module: make_policy(Wrapped(env, module), env),
        lambda env, module: make_policy("gaussian", env, sigma=module),
    ],
)
def test_a_refused_module_is_left_as_it_was(wrap, control):
    drawing = Apply(lambda x: x + 0 * sum(random_states()))
    module = network(nn.BatchNorm1d(6), drawing, nn.Softmax(0))
    module(torch.eye(2)).square().sum().backward()
    module[0].eval()
    before, gradient = copy.deepcopy(module.state_dict()), module[2].weight.grad.clone()
    generators = torch.get_rng_state(), np.random.get_state(), random.getstate()
    expected = random_states()
    torch.set_rng_state(generators[0])
    np.random.set_state(generators[1])
    random.setstate(generators[2])
    with refused("other states|sigma must map"):
        wrap(control, module)
    assert random_states() == expected
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    torch.testing.assert_close(module[2].weight.grad, gradient, rtol=0, atol=0)
    assert [layer.training for layer in module] == [False, True, True, True, True]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Apply(lambda x: x + torch.randn_like(x)), "random"),
        (Remembering, "memory"),
        (lambda: Apply(torch.detach), r"0\.weight changes the policy but gets no gradient"),
        (lambda: Apply(torch.round), "graph is cut"),
    ],
)
def test_a_fault_that_may_be_meant_gets_one_warning(make, message, given, control):
    with pytest.warns(InputWarning, match=message) as caught:
        Reinforce(control, given(network(make())), "exact").fit(2)
    assert len(caught) == 1


def test_a_fault_that_zero_weights_hide_is_named_during_training(given, control):
    module = network(Apply(lambda x: x + torch.randn_like(x)))
    nn.init.zeros_(module[2].weight)
    trainer = Reinforce(control, given(module), "exact")
    with pytest.warns(InputWarning, match="random"):
        trainer.fit(1)


def test_a_backward_pass_that_fails_is_refused(given, control):
    with refused("cannot be differentiated"):
        Reinforce(control, given(network(Apply(lambda x: x.exp().mul_(2)))))


@pytest.mark.parametrize("make", [nn.Dropout, lambda: nn.BatchNorm1d(6)])
def test_training_mode_changes_nothing(make, given, control):
    def values(mode):
        trainer = Reinforce(control, given(network(make())).train(mode), "exact")
        trainer.fit(2)
        trainer.policy.train(mode)
        return trainer.fit(1).value

    expected = values(False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "in training mode the policy")
        assert values(True) == expected


def test_a_layer_that_works_in_place_leaves_the_tasks_states_alone(control):
    def halving(in_place):
        return nn.Sequential(Apply(lambda x: x.div_(2) if in_place else x / 2), network(nn.Tanh()))

    states = control.spaces.states.clone()
    values = [Reinforce(control, halving(way), "exact").fit(2).value for way in (True, False)]
    assert values[0] == values[1]
    policy = make_policy("gaussian", control, sigma=lambda x: x.add_(1))
    close(policy.covariances(torch.arange(4)), (states + 1).square().diag_embed())
    with refused("changes the states"):
        Reinforce(control, Wrapped(control, halving(True)))
    assert torch.equal(control.spaces.states, states)


def test_probabilities_and_logits_are_told_apart(control):
    with pytest.warns(InputWarning, match="gives probabilities"):
        make_policy(network(nn.Tanh(), nn.Softmax(-1)), control)
    policy = Wrapped(control, network(nn.Tanh()))
    policy.forward = policy.layers.forward
    with pytest.warns(InputWarning, match="must give a row of probabilities"):
        make_policy(policy, control)


def test_sound_modules_are_trained_in_silence(given, control):
    plain, unused, zeros = (network(nn.Tanh()) for _ in range(3))
    unused[1].head = nn.Linear(6, 1)
    nn.init.zeros_(zeros[2].weight)
    nn.init.constant_(zeros[2].bias, 0.25)
    shifted = network(nn.Tanh(), Apply(lambda z: z - z.max().detach()), nn.LogSoftmax(-1))
    modules = plain, unused, shifted, zeros
    values = [Reinforce(control, given(module), "exact").fit(2).value for module in modules]
    close(values[1:3], values[:1] * 2)


def test_a_sigma_that_mixes_rows_is_refused(control):
    with refused("other states in the batch"):
        make_policy("gaussian", control, sigma=lambda states: states.softmax(0))


def test_a_sigma_in_float32(control):
    scales = torch.tensor([[0.5, 0.1], [0.2, 0.3]])
    policy = make_policy("gaussian", control, sigma=lambda states: 1 + states @ scales)
    deviations = 1 + control.spaces.states @ scales.double()
    close(policy.covariances(torch.arange(4)), deviations.square().diag_embed(), 1e-6)
