"""The episode sampler's loops, as plain Python and compiled."""

import numpy as np
import pytest
import torch

from qrkhs import InputError
from qrkhs._core import compiled
from qrkhs._core.sampling import categorical
from qrkhs.envs import TabularMDP, make_env
from qrkhs.envs.tabular import sampling, walks


def random_task(states, generator):
    """Return an MDP with 2·`states` edges from each state, and a policy's table for it."""
    draws = torch.rand(2, states, 2, states, dtype=torch.float64, generator=generator)
    probs = draws[0] * (draws[0] > 0.3) + torch.eye(states)[:, None]
    probs, rewards = probs / probs.sum(2, keepdim=True), (draws[1] > 0.9).double()
    env = TabularMDP(probs, rewards, torch.ones(states) / states, horizon=4)
    return env, draws[0, :, :, 0].softmax(1)


@pytest.mark.parametrize("usual", [None, 0.0])
@pytest.mark.parametrize("states", [4, 12])
def test_compiling_changes_no_result(states, usual, generator, monkeypatch):
    sampler, found = sampling.EpisodeSampler(*random_task(states, generator), 4, usual), []
    for threshold in (float("inf"), 0):
        monkeypatch.setattr(compiled, "_INTERPRETED_OPERATIONS", threshold)
        for name in ("walk", "add_visits"):
            fresh = compiled.CompiledWhenHot(getattr(walks, name)._loop)
            monkeypatch.setattr(sampling, name, fresh)
        episodes = sampler.draw(50, torch.Generator().manual_seed(0))
        totals, weights = torch.zeros(2, 2 * states).double(), torch.arange(50).double().sqrt()
        rows, rollouts = torch.arange(50) % 2, episodes.rollouts()
        assert episodes.add_visits(totals, rows, weights) == rollouts.alive.sum()
        visits = torch.nn.functional.one_hot(2 * rollouts.states + rollouts.actions, 2 * states)
        expected = torch.zeros_like(totals).index_add(0, rows, weights[:, None] * visits.sum(0))
        torch.testing.assert_close(totals, expected)
        assert (sampling.walk._compiled is None) == (threshold > 0)
        found.append(totals)
    assert torch.equal(*found)


def test_bisection_draws_the_same_edges_as_counting(generator, monkeypatch):
    sampler, found = sampling.EpisodeSampler(*random_task(12, generator), 4), []
    monkeypatch.setattr(sampling, "walk", compiled.CompiledWhenHot(walks.walk._loop))
    for limit in (0, 100):
        monkeypatch.setattr(walks, "_MAX_COUNTED", limit)
        found.append(sampler.sample(50, torch.Generator().manual_seed(0)).next_states)
    assert torch.equal(*found)


def test_a_loop_compiles_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # without a source file, it has no cache folder
    assert compiled.CompiledWhenHot(scope["double"]).for_work(10**9)(3) == 6


@pytest.mark.parametrize("usual", [None, 0.0])
def test_a_table_that_is_not_finite_is_refused_before_the_loop(usual, generator):
    env = make_env("lock", length=3)
    table = torch.full_like(env.rewards, torch.nan)
    with pytest.raises(InputError, match="must be finite"):
        sampling.EpisodeSampler(env, table, 3, usual).sample(5, generator)


def test_rounding_gives_no_count_to_an_impossible_outcome():
    probs, counts = np.array([0.5, 0.5 - 1e-13, 0.0]), np.full(3, 10**15)
    assert np.random.default_rng(0).multinomial(counts, probs)[:, -1].all()
    last = sampling._last_possible(probs)
    drawn = sampling._multinomial(counts, probs, last, np.random.default_rng(0))
    assert not drawn[:, -1].any()
    assert (drawn.sum(1) == counts).all()


@pytest.mark.parametrize("horizon", [2, 100])
def test_a_rollout_draws_an_action_and_then_an_outcome_at_each_step(horizon, generator):
    probs = torch.rand(3, 2, 3, dtype=torch.float64, generator=generator).softmax(2)
    successors, rewards = torch.tensor([2, -1, 1]).expand(3, 2, 3), torch.arange(18).view(3, 2, 3)
    env = TabularMDP(probs, rewards, [1, 0, 0], horizon=horizon, successors=successors)
    table, twin = probs[:, :, 0].softmax(1), torch.Generator().set_state(generator.get_state())
    rollouts = env.rollout(table, 7, generator)
    state, alive = categorical(env.initial.expand(7, -1), twin), torch.ones(7, dtype=torch.bool)
    for step in range(len(rollouts.alive)):
        assert alive.any()
        action = categorical(table[state], twin)
        outcome = state, action, categorical(probs[state, action], twin)
        assert torch.equal(rollouts.rewards[step], rewards[outcome].double() * alive)
        assert torch.equal(rollouts.alive[step], alive)
        state, alive = successors[outcome].clamp_min(0), alive & (successors[outcome] >= 0)
    assert len(rollouts.alive) == horizon or not alive.any()
    assert torch.equal(generator.get_state(), twin.get_state())
