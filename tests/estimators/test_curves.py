import numpy as np
import pytest
import torch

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


def test_iae_is_no_dearer_than_qiskits(generator):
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
    curves = error_curves(
        oracle, ["mc", "qbounded", "qestimator"], [1e4, 1e7], 4, generator=generator
    )
    assert [row["pooled"] for row in curves.rows] == [0, 1, 0, 0, 1, 1]
    assert curves.floor > 0
    assert torch.isfinite(torch.tensor([row["error_p95"] for row in curves.rows])).all()
