"""Classical sampling of finite MDPs: each fast method is checked against listed trajectories."""

import pytest
import torch
from scipy import stats

from qrkhs._core.rows import OuterRows
from qrkhs.envs import Faint, Lock, TabularMDP, make_env
from qrkhs.envs.tabular import backward_sampling as backwards
from qrkhs.envs.tabular import trajectories as paths
from qrkhs.envs.tabular.sampling import EpisodeSampler
from qrkhs.estimators import make_estimator
from qrkhs.estimators.devices.emulator import Emulator
from qrkhs.modules import make_critic, make_policy
from qrkhs.oracles import (
    CriticGradientOracle,
    FiniteOracle,
    LearnedValue,
    OccupancyOracle,
    ReinforceOracle,
    ReturnOracle,
)
from qrkhs.oracles import sampling as draws
from qrkhs.oracles.linear_maps import mapped
from tests.support import (
    LEVEL,
    assert_follows,
    assert_mean,
    autograd_gradient,
    close,
    randn,
    random_mdp,
    random_policy,
    refused,
    seeded,
    trajectories,
)


def corridor(length, horizon, step=-1.0):
    """Action 1 advances with probability 0.9, action 0 goes back, and the far end is terminal."""
    states = torch.arange(length)
    onward, back = torch.where(states + 1 < length, states + 1, -1), (states - 1).clamp_min(0)
    successors = torch.stack([torch.stack([back, back], 1), torch.stack([onward, states], 1)], 1)
    probs = torch.tensor([[0.5, 0.5], [0.9, 0.1]], dtype=torch.float64).expand(length, 2, 2)
    rewards = torch.full((length, 2), step)
    return TabularMDP(probs, rewards, states == 0, 0.97, horizon, successors=successors)


def lake():
    return make_env("FrozenLake-v1", horizon=3, desc=["SF", "HG"])


def assert_moments_match(samples, size, exact):
    """Assert that `samples` have the mean and variance of a mean of `size` draws from `exact`."""
    gaps = (samples - exact.mean()) * size**0.5
    assert_mean(gaps, 0)
    assert_mean(gaps.square(), exact.variance())


@pytest.mark.parametrize(
    ("env", "usual"), [(lake(), 0), (corridor(2, 4), -1), (corridor(3, 3), None), (Faint(1, 3), 1)]
)
def test_episodes_in_the_event_follow_their_conditional_distribution(env, usual, generator):
    table = randn(env.n_states, env.n_actions).softmax(1)
    listed, probs = paths.list_trajectories(env, table)
    if usual is not None:
        probs = probs * (listed.rewards != usual).any(0)
    chain = EpisodeSampler(env, table, env.horizon, usual)
    close(chain.chance, probs.sum())

    def codes(sampled):
        step = (
            sampled.states + 9 * sampled.actions + 81 * sampled.next_states + 729 * sampled.rewards
        )
        return (1e4 ** sampled.steps.double() * (step + 1).remainder(9973) * sampled.alive).sum(0)

    _, names = torch.cat([codes(listed), codes(chain.sample(20_000, generator))]).unique(True, True)
    assert_follows(names[len(probs) :], names[: len(probs)].bincount(probs))


@pytest.mark.parametrize("baseline", ["none", "usual", 0.3])
@pytest.mark.parametrize("env", [lake(), corridor(2, 4), make_env(bits=1)])
def test_reinforce_has_one_distribution_whether_listed_rolled_out_or_counted(
    env, baseline, generator
):
    policy = random_policy("softmax", env)
    exact = ReinforceOracle(env, policy, baseline).listed(generator)
    close(exact.mean(), autograd_gradient(env, policy))
    assert exact.values.norm(1, dim=1).max() <= exact.bounds().l1 + 1e-12
    oracle = ReinforceOracle(env, policy, baseline)
    oracle.listable = False
    assert_moments_match(oracle.sample_means(10**9, 1000, generator), 10**9, exact)
    assert oracle.env_steps == 0
    assert_moments_match(oracle.sample_means(40, 1000, generator), 40, exact)
    assert oracle.env_steps > 0


def test_counting_backwards_keeps_every_episode(generator):
    env = make_env(horizon=5)
    returns = len(paths.return_graph(env).values)
    counts, weights = torch.arange(2.0 * returns).view(2, -1).double() ** 5, randn(returns)
    visits = backwards.weighted_visits(env, randn(4, 4).softmax(1), counts, weights, generator)
    close(visits.sum(1) / (counts @ weights), [5, 5])


def test_the_usual_baseline_makes_a_rare_escape_an_event(generator):
    env = corridor(55, 200)
    policy = make_policy("softmax", env)
    oracle = ReinforceOracle(env, policy, "usual")
    endless = float(env.discounts().sum())
    ends = (env.occupancy(policy.probabilities().detach())[-1, 1] * 0.9).item()  # discounted
    assert ends < oracle._sampler_.chance < 1e-4
    value = ReturnOracle(env, policy).mean() + endless
    assert 0 < value < endless * oracle._sampler_.chance
    direction = oracle.mean() / oracle.mean().norm() ** 2
    for name, queries in [("mc", 1e7), ("qamplified", 1e5), ("qadaptive", 1e5)]:
        found = make_estimator(name).estimate(oracle, queries, generator=generator, trials=20)
        assert_mean(found.value @ direction, 1)
        assert (found.value @ direction).std() < 0.5
    assert ReinforceOracle(env, policy)._sampler_.chance == pytest.approx(1)


def test_a_pool_contains_a_rare_event(generator):
    env = corridor(55, 200)
    oracle = ReinforceOracle(env, make_policy("softmax", env), "usual")
    pool = draws.pool(oracle, generator)
    assert 0 < pool.floor < 0.2 * oracle.mean().abs().max()
    assert (pool.mean() - oracle.mean()).abs().max() < stats.norm.isf(LEVEL / 220) * pool.floor


def critic_of(env, policy):
    critic, pairs = make_critic("compatible", env, policy), torch.arange(env.rewards.numel())
    ones = torch.ones(len(pairs), dtype=torch.float64)
    critic.fit(pairs // env.n_actions, pairs % env.n_actions, randn(len(pairs)), ones)
    return critic


@pytest.mark.parametrize("geometric", [False, True])
@pytest.mark.parametrize("samples", [5, 10**10])
def test_an_occupancy_sample_is_a_whole_episode(samples, geometric, generator):
    env = random_mdp(0)
    table, terms = randn(3, 2).softmax(1), randn(6, 2, seed=1)
    listed = list(trajectories(env, table))
    sums = [
        sum(env.gamma**t * terms[2 * s + a] for t, (s, a) in enumerate(path)) for path, *_ in listed
    ]
    exact = FiniteOracle([probability for _, probability, _ in listed], torch.stack(sums))
    oracle = OccupancyOracle._of_terms(env, table, OuterRows.of(terms), geometric)
    assert_moments_match(oracle.sample_means(samples, 3000, generator), samples, exact)
    close(draws.pool(oracle, generator).variance(), exact.variance())
    assert (exact.variance() < oracle.variance()).all()
    assert ((oracle.bounds().low <= exact.values) & (exact.values <= oracle.bounds().high)).all()


def test_a_critic_gradient_sample_is_a_whole_episode(generator):
    env = lake()
    policy = random_policy("softmax", env)
    listed, sampled = (CriticGradientOracle(env, policy, critic_of(env, policy)) for _ in range(2))
    sampled.listable = False
    steps, episodes = listed.listed(generator), draws.pool(listed, generator)
    close(episodes.mean(), steps.mean())
    assert episodes.variance().sum() < 0.6 * steps.variance().sum()
    assert_moments_match(sampled.sample_means(30, 2000, generator), 30, episodes)


@pytest.mark.parametrize("listable", [True, False])
def test_moments_are_those_of_the_samples(listable, generator):
    env = lake()
    oracle = ReinforceOracle(env, random_policy("softmax", env))
    exact, oracle.listable = oracle.listed(generator), listable
    vars(oracle).pop("_sample_distribution_", None)
    device, counts = Emulator(oracle, 2001, generator), torch.tensor([0] + [20] * 2000).double()
    means, variances = device.sample_moments(counts)
    assert not means[0].any() and not variances[0].any()
    assert_moments_match(means[1:], 20, exact)
    assert_mean(variances[1:], exact.variance() * 19 / 20)
    assert torch.equal(device.queries, counts)
    far = Emulator(FiniteOracle([0.5, 0.5], [1e9, 1e9 + 1]), 1, generator)
    close(far.sample_moments(10**12)[1], [[0.25]], 1e-9)


def test_the_bounds_do_not_reveal_the_key_of_a_lock():
    def declared(lock):
        policy = random_policy("softmax", lock)
        critic = critic_of(lock, policy)
        oracles = [ReinforceOracle(lock, policy, baseline) for baseline in ("none", "usual", 0.5)]
        oracles += [ReturnOracle(lock, policy), OccupancyOracle(lock, policy, critic)]
        oracles += [CriticGradientOracle(lock, policy, critic)]
        return [[torch.as_tensor(v).tolist() for v in vars(o.bounds()).values()] for o in oracles]

    assert declared(Lock(0.9, actions=3)) == declared(Lock(0.9, actions=3, seed=1))


def test_a_declared_return_range_replaces_the_computed_one():
    env = lake()
    policy = make_policy("softmax", env)
    critic = make_critic("compatible", env, policy)
    for kind, arguments, most in [
        (ReinforceOracle, (), 0.99),
        (ReturnOracle, (), 0.99),
        (CriticGradientOracle, (critic,), 1),
    ]:
        read, given = (kind(env, policy, *arguments, return_range=r) for r in (None, (0, 3)))
        close(given.bounds().l1, read.bounds().l1 * 3 / most)
        with refused("run from .*; widen it"):
            kind(env, policy, *arguments, return_range=(0, 0.5))
    with refused("two numbers"):
        ReinforceOracle(env, policy, return_range=1)


def test_the_value_baseline_learns_from_samples_that_were_paid_for(generator):
    for env, samples in [(Faint(), 10**6), (make_env("FrozenLake-v1"), 3000)]:
        policy, learned = make_policy("softmax", env), LearnedValue()
        with refused("learned from charged episodes"):
            ReinforceOracle(env, policy, "value", learned=learned)
        learned.add(torch.tensor([0.9]))
        oracle = ReinforceOracle(env, policy, "value", learned=learned)
        make_estimator("qbounded").estimate(oracle, 1e6, generator=generator)
        learned.observe(oracle)
        assert (learned.value, learned.stale) == (pytest.approx(0.9), True)
        make_estimator("mc").estimate(oracle, samples, generator=generator)
        learned.observe(oracle)
        value = env.value(policy.probabilities()).item()
        assert 0 < abs(learned.value - value) < 5 * (value / samples) ** 0.5
        restored = LearnedValue()
        restored.load_state_dict(learned.state_dict())
        assert vars(restored) == vars(learned)
        assert not learned.stale
    with refused("unknown baseline"):
        ReinforceOracle(env, policy, "mean")


def test_a_mapped_oracle_is_the_map_of_the_oracle():
    env = lake()
    policy, matrix = random_policy("softmax", env), randn(16, 16)
    critic = critic_of(env, policy)

    def transform(rows):
        return OuterRows.of(rows.dense() @ matrix)

    for oracle in [
        CriticGradientOracle(env, policy, critic),
        OccupancyOracle(env, policy, critic),
        ReinforceOracle(env, policy),
        FiniteOracle.pool(randn(9, 16)),
    ]:
        before = oracle.mean(), oracle.sample_means(50, 2, seeded(0)), oracle.bounds()
        image = mapped(oracle, transform)
        close(image.mean(), before[0] @ matrix)
        close(image.sample_means(50, 2, seeded(0)), before[1] @ matrix)
        assert image.listed(seeded(0)).values.norm(dim=1).max() <= image.bounds().l2 + 1e-9
        assert (image.floor is None) == (oracle.floor is None)
    assert mapped(ReturnOracle(env, policy), transform) is None
