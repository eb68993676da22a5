"""Registers of k bits for rewards and gradients."""

import pytest
import torch

from qrkhs.envs import TabularMDP, make_env
from qrkhs.oracles import ReinforceOracle
from qrkhs.oracles.rounding import rounded
from qrkhs.trainers import CQRAC, CQRNAC, NumericalGradient, Reinforce
from tests.support import (
    autograd_gradient,
    close,
    random_mdp,
    random_policy,
    refused,
    seeded,
    trajectories,
)


def first_gradient(kind, env, **options):
    policy = random_policy("softmax", env)
    trainer = kind(env, policy, "exact", **options)
    return trainer.estimate(trainer.gradient_oracle()).value, trainer


@pytest.mark.parametrize(
    ("kind", "options", "tolerance"),
    [
        (Reinforce, {}, 1e-9),
        (NumericalGradient, {}, 1e-9),
        (CQRNAC, {"rollouts": 0}, 1e-9),
        (CQRAC, {"exact_critic": True}, 1e-9),
        (CQRAC, {"rollouts": "match", "queries": 1e15}, 1e-6),
    ],
)
def test_rounded_rewards_give_the_gradient_of_the_rounded_task(kind, options, tolerance):
    env = random_mdp(0)
    step = env.rewards.abs().max() / 3  # a sign and two bits
    coarse = TabularMDP(env.transitions, (env.rewards / step).round() * step, env.initial, 0.8, 3)
    found, trainer = first_gradient(kind, env, reward_bits=3, **options)
    close(found, autograd_gradient(coarse, trainer.policy), tolerance)
    bias = (found - autograd_gradient(env, trainer.policy)).abs().max()
    assert bias > 1e-3
    close(trainer.metrics["gradient/true_error"], bias)
    close(trainer.fit(1).value, env.value(trainer.policy.probabilities()))


def test_rounded_gradients_by_plain_enumeration():
    env = random_mdp(0)
    found, trainer = first_gradient(Reinforce, env, gradient_bits=4)
    policy, oracle = trainer.policy, ReinforceOracle(env, trainer.policy)
    scores, step = policy.all_scores().dense().view(3, 2, -1), oracle.bounds().high / 7
    wanted = sum(
        probability * (total_reward * sum(scores[pair] for pair in path) / step).round() * step
        for path, probability, total_reward in trajectories(env, policy.probabilities())
    )
    close(found, wanted)
    coarse = rounded(oracle, 2, seeded(0))
    bounds, values = coarse.bounds(), coarse.values
    assert (bounds.low <= values).all() and (values <= bounds.high).all()
    assert values.norm(1, dim=1).max() <= bounds.l1 and values.norm(dim=1).max() <= bounds.l2


@pytest.mark.parametrize("bits", [4, 8, 16])
def test_the_bias_is_within_half_a_step(bits):
    _, trainer = first_gradient(CQRAC, random_mdp(1), exact_critic=True, gradient_bits=bits)
    bounds = trainer.gradient_oracle().bounds()
    step = torch.maximum(-bounds.low, bounds.high).max() / (2 ** (bits - 1) - 1)
    assert step / 1000 < trainer.metrics["gradient/true_error"] <= step / 2


@pytest.mark.parametrize(
    ("kind", "env", "options", "message"),
    [
        (Reinforce, "state-control", {"reward_bits": 1}, "from 2 to 52"),
        (Reinforce, "CartPole-v1", {"reward_bits": 4}, "reward_bits needs a finite MDP"),
        (Reinforce, "point-mass", {"gradient_bits": 4}, "too many to list"),
        (NumericalGradient, "state-control", {"gradient_bits": 4}, "no gradient register"),
    ],
)
def test_what_cannot_be_rounded_is_refused(kind, env, options, message):
    with refused(message):
        kind(make_env(env), **options)
