"""Error curves: the measured rates of the estimators, and their slopes and crossovers."""

import numpy as np
import pytest
import torch
from scipy import stats

from qrkhs.envs import make_env
from qrkhs.estimators import ErrorCurves, error_curves, make_estimator
from qrkhs.modules import make_policy
from qrkhs.oracles import FiniteOracle, ReinforceOracle, ValueOracle
from tests.support import outlier_oracle, reference_oracle, seeded

QUANTUM = ["qbounded", "qwindowed", "qestimator", "ae", "iae", "mlae"]
BUDGETS = 10.0 ** np.arange(3, 10)


@pytest.fixture(scope="module")
def curves():
    return error_curves(reference_oracle(), ["mc", *QUANTUM], BUDGETS, 200, generator=seeded(0))


def p95(curves, name):
    return np.quantile(curves.errors[name], 0.95, axis=1)


def test_the_reference_oracle(curves):
    def slope(name):  # from 1e4 to 1e8
        return np.polyfit(np.log(BUDGETS[1:6]), np.log(p95(curves, name)[1:6]), 1)[0]

    summary = curves.summary()
    assert slope("mc") == pytest.approx(-0.5, abs=0.07)
    assert slope("qbounded") == pytest.approx(-1, abs=0.1)
    for name in QUANTUM:
        assert summary[name]["slope"] == pytest.approx(-1, abs=0.15)
    assert p95(curves, "qbounded")[3] <= 1e-3
    assert p95(curves, "qwindowed")[3] <= 2.5e-4
    assert summary["qwindowed"]["crossover"] < 3000
    assert p95(curves, "mc")[0] < p95(curves, "qbounded")[0]
    assert np.isnan(p95(curves, "qestimator")[0])


def test_shells_beat_the_bound_on_a_rare_outlier(generator):
    curves = error_curves(outlier_oracle(), ["qbounded", "qestimator"], [1e9], generator=generator)
    assert 5 * p95(curves, "qestimator") <= p95(curves, "qbounded")


def test_a_mean_on_a_grid_point_does_not_come_out_exact(generator):
    curves = error_curves(
        FiniteOracle([0.5, 0.5], [-1, 1]), ["qbounded", "ae"], [1e4], generator=generator
    )
    assert all(row["error_p05"] > 0 for row in curves.rows)


def test_iae_needs_no_more_queries_than_qiskits(generator):
    oracle = FiniteOracle([0.8, 0.2], [0, 1])
    found = make_estimator("iae").estimate(oracle, epsilon=1e-4, generator=generator, trials=200)
    assert found.queries.median() <= 318_000


def test_qgradient(control, generator):
    oracle = ValueOracle(control, make_policy("kronecker", control))
    curves = error_curves(oracle, ["central-difference", "qgradient"], BUDGETS, generator=generator)
    assert curves.summary()["qgradient"]["slope"] == pytest.approx(-1, abs=0.15)
    assert max(row["emulation_error"] for row in curves.rows) <= 0.05


def test_slopes_and_crossovers_of_known_lines():
    budgets = np.array([1e2, 1e3, 1e5, 1e6])
    lines = {
        "mc": budgets**-0.5,
        "crossing": 100 / budgets,
        "better": 0.1 / budgets,
        "worse": 1e4 / budgets,
    }
    errors = {name: line[:, None].repeat(9, 1) for name, line in lines.items()}
    summary = ErrorCurves(budgets.tolist(), errors).summary()
    assert summary["mc"]["slope_interval"] == pytest.approx([-0.5, -0.5])
    assert summary["crossing"]["crossover"] == pytest.approx(1e4)
    assert summary["crossing"]["crossover_interval"] == pytest.approx([1e4, 1e4])
    assert (summary["better"]["crossover_kind"], summary["better"]["crossover"]) == ("below", 100)
    assert (summary["worse"]["crossover_kind"], summary["worse"]["crossover"]) == ("none", None)


def test_pools_are_marked_where_outcomes_cannot_be_listed(generator):
    env = make_env("FrozenLake-v1", horizon=20)
    oracle = ReinforceOracle(env, make_policy("softmax", env))
    names = ["mc", "qbounded", "qestimator"]
    with pytest.warns(UserWarning, match="pool of samples"):
        curves = error_curves(oracle, names, [1e4, 1e7], 4, generator=generator, most_played=0)
    assert [row["pooled"] for row in curves.rows] == [1, 1, 0, 0, 1, 1]
    assert not error_curves(oracle, ["mc"], [1e4], 4, generator=generator).rows[0]["pooled"]
    assert curves.floor > 0
    assert torch.isfinite(torch.tensor([row["error_p95"] for row in curves.rows])).all()


def test_no_crossover_is_given_below_a_pools_floor():
    budgets = np.array([1e2, 1e3, 1e5, 1e6])
    lines = {"mc": budgets**-0.5, "early": 20 / budgets, "late": 500 / budgets}
    errors = {name: line[:, None].repeat(9, 1) for name, line in lines.items()}
    summary = ErrorCurves(budgets.tolist(), errors, floor=0.01).summary()
    assert summary["early"]["crossover"] == pytest.approx(400)
    assert (summary["late"]["crossover_kind"], summary["late"]["crossover"]) == ("floor", None)


def test_the_rms_error_and_the_bias(generator):
    oracle = FiniteOracle([0.999, 0.001], [0, 1])
    mean, median = error_curves(
        oracle, ["mc", "median-of-means"], [300], 20_000, generator=generator
    ).rows
    assert mean["error_rms"] == pytest.approx((0.001 * 0.999 / 300) ** 0.5, rel=0.05)
    assert mean["bias"] < 4 * mean["bias_noise"]
    # Three groups of 100: the median is at least 0.01·k if two of them have k hits.
    tails = stats.binom.sf(np.arange(5), 100, 0.001)
    bias = 0.001 - 0.01 * stats.binom.sf(1, 3, tails).sum()
    assert median["bias"] == pytest.approx(bias, abs=4 * median["bias_noise"])
    assert median["bias"] > 20 * median["bias_noise"]
