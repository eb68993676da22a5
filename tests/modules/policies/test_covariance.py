"""Σ(s), a covariance that depends on the state."""

import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import MultivariateNormal, kl_divergence

from qrkhs import load_policy
from qrkhs.circuits import Circuit, probabilities
from qrkhs.envs import make_env
from qrkhs.modules import make_policy
from qrkhs.oracles import ReinforceOracle
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC, GrowCentres, NumericalGradient, Reinforce
from tests.support import (
    LEVEL,
    autograd_gradient,
    close,
    command,
    flat_gradient,
    randn,
    random_policy,
    refused,
    seeded,
)


def deviations(states):
    return 0.4 + 0.3 * states[:, :2].square()


def matrices(states):
    tilt = 0.5 + states[:, :2]
    return 0.3 * torch.eye(2) + 0.2 * tilt[:, :, None] * tilt[:, None, :]


class Learned(nn.Module):
    def __init__(self, inputs=2, outputs=2):
        super().__init__()
        self.linear = nn.Linear(inputs, outputs)
        self.linear.weight.data = 0.3 * randn(outputs, inputs).float()
        self.linear.bias.data.zero_()

    def forward(self, states):
        return 0.2 + nn.functional.softplus(self.linear(states))


class Full(Learned):
    def forward(self, states):
        rows = super().forward(states)
        return 0.1 * torch.eye(2) + rows[:, :, None] * rows[:, None, :]


def as_matrices(found):
    return found if found.dim() == 3 else found.square().diag_embed()


@pytest.mark.parametrize("make", [lambda: deviations, lambda: matrices, Learned, Full])
def test_on_a_grid(make):
    env, sigma = make_env("point-mass", bits=2, horizon=3), make()
    policy = random_policy("gaussian", env, sigma=sigma)
    policy.shrink(0.8)
    states = env.spaces.states
    wanted = 0.8 * as_matrices(sigma(states))
    close(policy.covariances(torch.arange(16)), wanted)
    gaussian = MultivariateNormal(policy.mean(states)[:, None], wanted[:, None])
    close(policy.probabilities(), gaussian.log_prob(env.spaces.actions).softmax(1))
    close(ReinforceOracle(env, policy).mean(), autograd_gradient(env, policy))
    every = Circuit(state=4)
    for wire in every.wires:
        every = every.h(wire)
    measured = 16 * probabilities(every.then(policy.circuit()), "state", "action")
    close(measured, policy.probabilities(), 1e-5)
    close(flat_gradient(env.value(measured), policy), autograd_gradient(env, policy), 1e-5)


@pytest.mark.parametrize("make", [lambda: lambda s: deviations(s)[:, 0], lambda: Learned(3, 1)])
def test_on_continuous_actions(make):
    env, sigma = make_env("Pendulum-v1"), make()
    policy = random_policy("gaussian", env, sigma=sigma, centres=4)
    states, actions = randn(6, 3), randn(6, 1, seed=1)

    def gaussian():
        return MultivariateNormal(policy(states), as_matrices(sigma(states).view(6, 1)))

    close(policy.log_prob(states, actions), gaussian().log_prob(actions))
    close(policy.entropy(states), gaussian().entropy())
    wanted = torch.stack([flat_gradient(entry, policy) for entry in gaussian().log_prob(actions)])
    close(policy.scores(states, actions).dense(), wanted)
    many = randn(2000, 3)
    with torch.no_grad():
        noise = (policy.sample(many, seeded(5)) - policy(many))[:, 0] / sigma(many).flatten()
    assert stats.kstest(noise, "norm").pvalue > LEVEL
    before, old = gaussian(), nn.utils.parameters_to_vector(policy.trainable())
    found = policy.divergence(states, old, old + 0.1)
    nn.utils.vector_to_parameters(old + 0.1, policy.trainable())
    close(found, kl_divergence(before, gaussian()))
    CQRNAC(env, policy, "mc", rollouts=2, steps=20).fit(2)


@pytest.mark.parametrize("kind", [Reinforce, CQRAC, CQRNAC, DCQRAC, NumericalGradient])
@pytest.mark.parametrize("make", [lambda: matrices, Learned])
def test_every_algorithm_climbs(control, kind, make):
    policy = make_policy("gaussian", control, sigma=make(), centres=3)
    start = control.value(policy.probabilities())
    callbacks = [GrowCentres()] if kind is CQRAC else []
    assert kind(control, policy, "exact", callbacks=callbacks).fit(4).value > start + 0.02


def test_it_shrinks_like_a_constant(control):
    policy = make_policy("gaussian", control, sigma=deviations)
    trainer = CQRAC(control, policy, "mc", rollouts=10, shrink=0.5, least_sigma=0.6)
    trainer.fit(3)
    states = control.spaces.states
    close(policy.covariances(states), as_matrices(0.6 * deviations(states)))
    close(trainer.metrics["policy/sigma"], 0.6 * deviations(states).square().mean().sqrt())


@pytest.mark.usefixtures("scratch_folder")
def test_saving(control):
    flags = ["--algo-options.curve_trials", 0, "--estimator", "mc", "--iterations"]
    named = ["--policy-options.sigma", f"{__name__}.Learned"]
    assert command("train", *named, *flags, 3, "--out", "whole")[0] == 0
    assert command("train", *named, *flags, 1, "--out", "parts")[0] == 0
    assert command("train", "--resume", "parts", "--iterations", 3)[0] == 0
    close(*(load_policy(run, trust=True).probabilities() for run in ("whole", "parts")), 0)
    with refused("trust"):
        load_policy("whole")
    policy = make_policy("gaussian", control, sigma=matrices)
    CQRAC(control, policy, "mc", out="function", curve_trials=0).fit(2)
    close(load_policy("function", trust=True).probabilities(), policy.probabilities(), 0)
    policy, twin = (make_policy("gaussian", control, sigma=Learned()) for _ in range(2))
    CQRAC(control, policy, "mc", out="module", curve_trials=0).fit(2)
    with refused("into=policy"):
        load_policy("module")
    close(load_policy("module", into=twin).probabilities(), policy.probabilities(), 0)


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (lambda s: s, r"at the state \[0, 0\]; give positive"),
        (lambda s: 1 / s, "give positive"),
        (lambda s: torch.ones(len(s), 3), r"\[B, 2\] or covariances"),
        (lambda s: torch.ones(2, 2), r"\[B, 2\] or covariances"),
        (lambda s: 0.5, "gives a float"),
        (lambda s: torch.ones(len(s), 2, 2), "positive definite"),
        (lambda s: matrices(s).tril(), "symmetric"),
        (nn.Linear(5, 2), "fails"),
        ("wide", "sigma must be a number"),
    ],
)
def test_invalid_covariances_are_refused(control, sigma, message):
    with refused(message):
        make_policy("gaussian", control, sigma=sigma)
