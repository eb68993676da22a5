"""Small problems, independent reference values and assertions that several test files share."""

import contextlib
import io
import itertools

import gymnasium
import numpy as np
import pytest
import torch
from scipy import stats

from qrkhs import InputError
from qrkhs.__main__ import _dispatch
from qrkhs.envs import TabularMDP, make_env
from qrkhs.experiments import cli
from qrkhs.modules import make_policy
from qrkhs.modules.policies.registry import POLICIES
from qrkhs.oracles import FiniteOracle, ReinforceOracle

POLICY_NAMES = list(POLICIES.classes)
# The significance level: a correct statistical check fails for at most this fraction of seeds.
LEVEL = 1e-4


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=seeded(seed), dtype=torch.float64)


def random_mdp(seed, states=3, actions=2, horizon=3, gamma=0.8):
    random = np.random.default_rng(seed)
    return TabularMDP(
        random.dirichlet(np.ones(states), (states, actions)),
        random.normal(size=(states, actions)),
        random.dirichlet(np.ones(states)),
        gamma=gamma,
        horizon=horizon,
    )


def random_policy(name, env, seed=0, size=0.5, **options):
    policy = make_policy(name, env, **{"simulator": "closed-form"} | options)
    for i, parameter in enumerate(policy.trainable()):
        parameter.data += size * randn(parameter.numel(), seed=seed + i).view_as(parameter)
    return policy


def flat_gradient(value, policy):
    parts = torch.autograd.grad(value, policy.trainable(), retain_graph=True)
    return torch.cat([part.flatten() for part in parts])


def autograd_gradient(env, policy):
    return flat_gradient(env.value(policy.probabilities()), policy)


def trajectories(env, table):
    """Yield every (pairs, probability, return), using loops that share no code with the package."""
    transitions, pairs = env.transitions, list(np.ndindex(env.n_states, env.n_actions))
    for path in itertools.product(pairs, repeat=env.horizon):
        probability = env.initial[path[0][0]].item()
        for t, (s, a) in enumerate(path):
            probability *= table[s, a].item()
            if t + 1 < len(path):
                probability *= transitions[s, a, path[t + 1][0]].item()
        yield (
            path,
            probability,
            sum(env.gamma**t * env.rewards[pair].item() for t, pair in enumerate(path)),
        )


def reference_oracle():
    """Return REINFORCE's oracle on state control, with the Kronecker policy's angles at π/2."""
    env = make_env("state-control")
    return ReinforceOracle(env, make_policy("kronecker", env, simulator="closed-form"))


def outlier_oracle(count=200):
    """Return four standard normal coordinates, which are all 1000 with probability 1e-6."""
    values = torch.cat([randn(count, 4), torch.full((1, 4), 1000.0)])
    return FiniteOracle([(1 - 1e-6) / count] * count + [1e-6], values)


def close(actual, expected, atol=1e-9):
    actual, expected = (
        torch.as_tensor(x, dtype=torch.float64).detach() for x in (actual, expected)
    )
    torch.testing.assert_close(actual, expected, atol=atol, rtol=0)


def assert_follows(draws, probs):
    """Assert by a chi-squared test that `draws` follow `probs`. Rare outcomes are pooled."""
    seen = np.bincount(np.asarray(draws).ravel(), minlength=len(probs))
    expected = np.asarray(probs, dtype=float) / float(sum(probs)) * seen.sum()
    common = expected >= 10
    seen, expected = ([*x[common], x[~common].sum()] for x in (seen, expected))
    if expected[-1] < 1e-9:
        assert seen.pop() == 0
        expected.pop()
    assert stats.chisquare(seen, expected).pvalue > LEVEL


def assert_mean(samples, expected):
    """Assert by a t-test that each column of `samples` has the `expected` mean."""
    samples = samples.reshape(len(samples), -1)
    limit = stats.t.isf(LEVEL / (2 * samples.shape[1]), len(samples) - 1)
    error = samples.std(0) / len(samples) ** 0.5
    assert ((samples.mean(0) - expected).abs() <= limit * error + 1e-12).all()


@contextlib.contextmanager
def refused(pattern):
    """Assert that the block raises an `InputError` with a one-line message matching `pattern`."""
    with pytest.raises(InputError, match=pattern) as caught:
        yield
    assert "\n" not in str(caught.value)


def command(*words):
    """Run `qrkhs …` in this process, and return its exit code, stdout and stderr."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = cli.run(_dispatch, [str(word) for word in words])
    return code, out.getvalue(), err.getvalue()


class Toy(gymnasium.Env):
    """A one-state environment with reward 1. It can terminate, or give NaN, at a chosen step."""

    def __init__(self, observations=None, actions=None, ends_at=None, breaks_at=None):
        self.observation_space = observations or gymnasium.spaces.Box(-1, 1, (1,))
        self.action_space = actions or gymnasium.spaces.Discrete(2)
        self.ends_at, self.breaks_at, self.total = ends_at, breaks_at, 0
        self.observation_space.seed(0)
        self.observation = self.observation_space.sample()

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observation, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps, self.total = self.steps + 1, self.total + 1
        reward = np.nan if self.total == self.breaks_at else 1.0
        return self.observation, reward, self.steps == self.ends_at, False, {}
