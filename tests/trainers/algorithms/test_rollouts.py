"""How much classical data an actor-critic takes: none, or as much as the estimator's queries."""

import numpy as np
import pytest
import torch
from scipy import stats

from qrkhs import load_policy
from qrkhs.envs import TabularMDP, make_env
from qrkhs.envs.tabular.visit_counts import count_episodes
from qrkhs.modules import make_critic, make_policy
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC, GrowCentres
from tests.support import (
    assert_follows,
    assert_mean,
    autograd_gradient,
    close,
    command,
    randn,
    random_mdp,
    random_policy,
    refused,
)


def ending_mdp():
    successors = [[[0, 1], [1, -1]], [[-1, 0], [0, 1]]]
    probs, rewards = [[[0.3, 0.7]] * 2] * 2, [[[0, 1], [2, -1]], [[3, 0], [1, 1]]]
    return TabularMDP(probs, rewards, [0.4, 0.6], 0.8, 4, successors=successors, actions=[0, 1])


def test_counts_have_the_law_of_played_episodes(generator):
    env, table = ending_mdp(), randn(2, 2).softmax(1)
    batches = [count_episodes(env, table, 3, 4, generator) for _ in range(1000)]
    sums = []
    for played in batches:
        weights = played.counts * 0.8 ** played.steps.double() * played.returns_to_go(0.8, 4) / 3
        sums.append((2 * played.states + played.actions).flatten().bincount(weights.flatten(), 4))
    assert_mean(torch.stack(sums), env.value_weights(table).flatten())
    # The number of episodes that reach the last step is binomial; the tables give its p.
    moves = torch.einsum("sa,san->sn", table, env.transitions)
    going = float((env.initial @ moves.matrix_power(3)).sum())
    pmf = stats.binom.pmf(range(4), 3, going)
    assert_follows([int(played.counts[3:].sum()) for played in batches], pmf)


@pytest.mark.parametrize("targets", ["monte-carlo", "paper"])
def test_with_very_many_episodes_the_critic_is_exact(targets):
    env = ending_mdp()
    policy = random_policy("softmax", env)
    trainer = CQRAC(env, policy, "exact", queries=1e15, rollouts="match", targets=targets)
    exact = CQRAC(env, policy, "exact", exact_critic=True, targets=targets).gradient_oracle().mean()
    close(trainer.gradient_oracle().mean(), exact, 1e-6)
    if targets == "monte-carlo":
        close(exact, autograd_gradient(env, policy))
    assert trainer.queries == 10**15 < trainer.env_steps


@pytest.mark.parametrize("kind", [CQRAC, DCQRAC])
def test_bootstrapped_targets_from_counts_are_those_of_episodes(kind):
    env = ending_mdp()

    def mean(**options):
        policy = random_policy("gaussian", env)
        critic = make_critic(kind.default_parts.critic, env, policy, penalty=0)
        options |= {"critic": critic, "targets": "bootstrap", "replay": 2, "lr": 0}
        trainer = kind(env, policy, "exact", **options)
        trainer.fit(1)
        return trainer.gradient_oracle().mean()

    played = torch.stack([mean(rollouts=4000, seed=seed) for seed in range(12)])
    assert_mean(played, mean(rollouts="match", queries=1e12))


@pytest.mark.parametrize("critic", ["compatible", "tabular", "kernel-ridge"])
def test_the_true_error_falls_with_epsilon(control, critic):
    errors = []
    for epsilon in (1e-2, 1e-4):
        trainer = CQRAC(control, critic=critic, rollouts="match", epsilon=epsilon)
        trainer.fit(6)
        errors.append(np.mean([row["gradient/true_error"] for row in trainer.history]))
        spent = [row["estimator/queries"] for row in trainer.history]
        episodes = np.diff([0, *(row["train/queries"] for row in trainer.history)]) - spent
        assert episodes.tolist() == pytest.approx(spent, rel=0.15)
    assert errors[1] < errors[0] / 5


@pytest.mark.parametrize("kind", [CQRAC, CQRNAC, DCQRAC])
def test_a_budget_is_matched_and_learns(control, kind):
    trainer = kind(control, None, "mc", rollouts="match", queries=5000)
    assert trainer.fit(25).value > 1.3
    assert trainer.queries == 25 * 2 * 5000


@pytest.mark.parametrize("seed", [0, 1])
def test_cqrnac_learns_without_classical_data(control, seed):
    trainer = CQRNAC(control, rollouts=0, seed=seed)
    start = control.value(trainer.policy.probabilities()).item()
    assert trainer.fit().value - start > 0.9 * (control.optimal_value() - start)
    assert trainer.env_steps == 0
    assert trainer.queries == sum(row["estimator/queries"] for row in trainer.history)


def test_without_data_w_tends_to_the_natural_gradient():
    env = random_mdp(0)
    policy = random_policy("kronecker", env)
    trainer = CQRNAC(env, policy, "exact", rollouts=0, lr=0, critic_steps=250)
    trainer.fit(1)
    scores = policy.all_scores().dense()
    fisher = scores.T @ (env.occupancy(policy.probabilities()).detach().view(-1, 1) * scores)
    close(trainer.critic.weights, fisher.inverse() @ autograd_gradient(env, policy))


@pytest.mark.usefixtures("scratch_folder")
@pytest.mark.parametrize(
    "flags",
    [
        "--algo cqrnac --algo-options.rollouts 0",
        "--algo dcqrac --algo-options.rollouts match --epsilon 0.01 --algo-options.target_rate 0.5 "
        "--algo-options.sampling prioritised --algo-options.gradient_bits 6",
    ],
)
def test_a_resumed_run_is_the_same_run(flags):
    flags = [*flags.split(), "--algo-options.curve_trials", 0, "--iterations"]
    assert command("train", *flags, 4, "--out", "whole")[0] == 0
    assert command("train", *flags, 2, "--out", "parts")[0] == 0
    assert command("train", "--resume", "parts", "--iterations", 4)[0] == 0
    close(load_policy("parts").weights, load_policy("whole").weights, 0)


def test_the_rate_of_matern_ridge_regression():
    """With the paper's λₙ, the error falls as n^(−2/5) for a function barely in H²([0, 1])."""
    count = 400
    states = torch.linspace(0, 1, count, dtype=torch.float64)
    waves = torch.arange(1, 100, dtype=torch.float64)
    truth = (torch.pi * states[:, None] * waves).cos() @ (randn(99).sign() * waves**-2.5)
    numbers, nowhere = torch.arange(count), torch.zeros(count, 1, 1)
    env = TabularMDP(nowhere + 1, truth, states * 0 + 1 / count, states=states, successors=nowhere)
    policy, sizes = make_policy("softmax", env, centres=1), [800 * 4**k for k in range(5)]

    def slope(decay):
        options = {"centres": 64, "penalty": 0.5, "penalty_decay": decay}
        critic, errors = make_critic("kernel-ridge", env, policy, **options), []
        for size in sizes:
            seen, squares = numbers.repeat(size // count), []
            for trial in range(6):
                noisy = truth[seen] + randn(size, seed=size + trial)
                critic.fit(seen, 0 * seen, noisy, torch.ones(size))
                squares.append((critic.advantage(numbers, 0 * numbers) - truth).square().mean())
            errors.append(torch.stack(squares).mean().sqrt().item())
        return np.polyfit(np.log(sizes), np.log(errors), 1)[0]

    assert slope("paper") == pytest.approx(-0.4, abs=0.07)
    assert slope(None) > -0.3


@pytest.mark.parametrize(
    ("kind", "env", "options", "message"),
    [
        (CQRAC, "state-control", {"rollouts": 0}, "only cqrnac"),
        (CQRAC, "state-control", {"rollouts": "many"}, 'a number or "match"'),
        (CQRAC, "state-control", {"rollouts": "match", "exact_critic": True}, "plays no episodes"),
        (CQRAC, "CartPole-v1", {"rollouts": "match"}, "needs a finite MDP"),
        (CQRNAC, "CartPole-v1", {"rollouts": 0}, "needs a finite MDP"),
        (CQRNAC, "state-control", {"rollouts": 0, "precondition": True}, "precondition needs"),
        (CQRNAC, "state-control", {"rollouts": 0, "callbacks": [GrowCentres()]}, "GrowCentres"),
    ],
)
def test_incompatible_options_are_refused(kind, env, options, message):
    with refused(message):
        kind(make_env(env), **options)
