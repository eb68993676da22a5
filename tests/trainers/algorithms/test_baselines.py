"""REINFORCE's baselines, declared ranges, and CQRNAC's whitening, as trainers use them."""

import pytest
import torch

from qrkhs.envs import make_env
from qrkhs.modules import Ridge
from qrkhs.oracles import OuterRows
from qrkhs.trainers import CQRNAC, NumericalGradient, Reinforce
from tests.support import Toy, close, randn, refused


@pytest.mark.parametrize("baseline", ["none", "usual", "value", 0.5])
def test_every_baseline_is_unbiased_and_resumes(baseline, tmp_path):
    def trainer(**options):
        return Reinforce(
            "state-control", None, "mc", queries=30, baseline=baseline, curve_trials=0, **options
        )

    whole = trainer()
    whole.fit(4)
    for row in whole.history:
        close(row["gradient/error"], row["gradient/true_error"])
    assert whole.queries == 4 * 30 + 16 * (baseline == "value")  # later samples are reused
    trainer(out=tmp_path).fit(2)
    assert trainer().resume(tmp_path).fit(2).value == whole.history[-1]["train/value"]


def test_a_quantum_estimator_pays_for_the_episodes_of_its_value_baseline():
    plain, valued = (Reinforce("state-control", baseline=b).fit(3) for b in ("none", "value"))
    assert (plain.env_steps, valued.env_steps) == (0, 3 * 16 * 3)
    assert valued.queries == plain.queries + 3 * 16


def test_baselines_on_a_task_without_a_table():
    env = make_env(Toy(), horizon=4)  # every return is the same
    sizes = [
        Reinforce(env, baseline=b).gradient_oracle().values.abs().max()
        for b in (None, "usual", "none")
    ]
    close(sizes[:2], [0, 0])
    assert sizes[2] > 1
    with refused("return_range needs a finite MDP"):
        Reinforce(env, return_range=(0, 4))


@pytest.mark.parametrize("kind", [Reinforce, CQRNAC, NumericalGradient])
def test_a_declared_range_reaches_the_oracle(kind):
    def bound(**options):
        oracle = kind("state-control", "softmax", **options).gradient_oracle()
        return oracle.high if kind is NumericalGradient else oracle.bounds().l1

    assert bound(return_range=(0, 100)) > 20 * bound()
    with refused("widen it"):
        bound(return_range=(0, 1))


@pytest.mark.parametrize("features", [3, randn(3, 3)])
def test_whitened_rows_have_the_identity_as_their_gram_matrix(features):
    rows = OuterRows(features, torch.arange(30) % 3, randn(30, 2, seed=1))
    ridge = Ridge(rows, torch.ones(30).double(), 0)
    for white in (ridge.whiten(rows).dense(), ridge.whiten(OuterRows.of(rows.dense())).dense()):
        close(white.T @ white / 30, torch.eye(6))
        close(ridge.colour(white[4]), rows.dense()[4])


def test_whitening_brings_the_natural_step_nearer_to_the_exact_one():
    env = make_env("qubit-control", bits=2)

    def step(estimator, **options):
        trainer = CQRNAC(env, None, estimator, queries=10**6, **options)
        trainer.fit(1)
        return trainer.critic.weights

    errors = [(step("qwindowed", whiten=w) - step("exact")).norm() for w in (True, False)]
    assert errors[0] < errors[1] / 2
    assert torch.equal(step("mc", whiten=True), step("mc", whiten=False))
