"""Saved state loads again, and a run's folder describes the run accurately."""

import collections
import json
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
import yaml
from gymnasium.envs.toy_text import FrozenLakeEnv

from qrkhs import load_policy
from qrkhs.envs import TabularMDP, make_env
from qrkhs.modules import make_kernel, make_policy
from qrkhs.trainers import CQRAC, Callback, Reinforce
from qrkhs.trainers.output import checkpoint
from tests.support import Toy, command, random_mdp, refused

pytestmark = pytest.mark.usefixtures("no_pictures")


def quick(env="state-control", *parts, **options):
    return Reinforce(env, *parts, **{"estimator": "exact", "curve_trials": 0} | options)


class Keeper(Callback):
    """A callback whose saved state is None at first, and `later` from the given iteration on."""

    kept, later, iteration = None, None, 1

    def on_iteration_end(self, trainer):
        self.kept = self.later if trainer.iteration >= self.iteration else None

    def state_dict(self):
        return {"notes": self.kept}

    def load_state_dict(self, state):
        self.kept = state["notes"]


def keeping(later, iteration=1):
    keeper = Keeper()
    keeper.later, keeper.iteration = later, iteration
    return keeper


def test_common_python_types_survive_a_checkpoint(tmp_path):
    state = [
        collections.defaultdict(list, {np.int64(2): [np.float32(0.1), np.bool_(True)]}),
        collections.Counter("aab"),
        collections.deque([1.5, b"", b"\xff", 2j], maxlen=9),
        collections.OrderedDict({(0, 1): {frozenset({3}), 4}, "qrkhs.type": range(1, 5, 2)}),
        (np.arange(6, dtype=">i2").reshape(2, 3).T, np.zeros((0, 2)), np.array(["é"]), Path("a/b")),
        np.random.default_rng(0).bit_generator.state,
        (torch.eye(2, dtype=torch.bfloat16), torch.Size([2]), torch.float64, float("inf")),
    ]
    quick(callbacks=[keeping(state)], out=tmp_path).fit(1)
    fresh = Keeper()
    quick(callbacks=[fresh]).resume(tmp_path)
    assert repr(fresh.kept) == repr(state)


def list_that_contains_itself():
    held = []
    held.append(held)
    return held


UNSTORABLE = {
    r"\['notes'\]\[0\] holds a Generator": [np.random.default_rng(0)],
    r"a key of .*\['notes'\] holds a object": {object(): 1},
    "defaultdict with a function": collections.defaultdict(lambda: 1),
    r"\['notes'\] holds a Point": collections.namedtuple("Point", "x")(1),
    r"\['notes'\]\['big'\] holds a int": {"big": 2**3000},
    "contains itself": list_that_contains_itself(),
}


@pytest.mark.parametrize("cause", UNSTORABLE)
def test_other_state_is_refused_by_name_at_once_and_replaces_nothing(tmp_path, cause):
    trainer = quick(callbacks=[keeping(UNSTORABLE[cause], iteration=2)], out=tmp_path)
    trainer.fit(1)
    with refused(cause):
        trainer.fit(50)
    assert trainer.iteration == 2
    assert checkpoint.load(tmp_path)["trainer"]["iteration"] == 1


def value_in(run):
    return json.loads((run / "summary.json").read_text())["value"]


def assert_described(run, result):
    """Check that `evaluate`, `--config` and `--resume` all reproduce the run's value."""
    again = run.with_name("again")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="qrkhs|tests")
        code, out, err = command("evaluate", run)
        assert code == 0, err
        assert float(out.split()[1]) == pytest.approx(result.value, rel=1e-4, abs=0)
        assert command("train", "--resume", run)[0] == 0
    assert value_in(run) == result.value
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the run goes on")
        assert command("train", "--config", run / "config.yaml", "--out", again)[0] == 0
    assert value_in(again) == result.value


def set_afterwards():
    env = make_env("state-control")
    env.initial = torch.eye(4).double()[3]
    return env


@pytest.fixture
def registered():
    def coin_lake():
        return FrozenLakeEnv(desc=[["SFG", "SFFG"][np.random.default_rng().integers(2)]])

    def target(goal):
        return gymnasium.wrappers.TransformReward(Toy(ends_at=2), lambda _: float(sum(2 * goal)))

    def lottery():
        return Toy(ends_at=int(np.random.default_rng().integers(1, 10**9)))

    makers = {"CoinLake-v0": coin_lake, "Target-v0": target, "Lottery-v0": lottery}
    for name, maker in makers.items():
        gymnasium.register(name, maker)
    yield
    for name in makers:
        del gymnasium.registry[name]


ENVIRONMENTS = {
    "random map": lambda: make_env("FrozenLake-v1", horizon=30, map_name=None),
    "one of two maps": lambda: make_env("CoinLake-v0", horizon=5),
    "map as bytes": lambda: make_env("FrozenLake-v1", desc=np.array(["SF", "FG"], "c"), horizon=5),
    "instance": lambda: make_env(FrozenLakeEnv(desc=["SF", "HG"]), horizon=5),
    "arrays": lambda: random_mdp(0),
    "tables set afterwards": set_afterwards,
}


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_a_folder_holds_its_environment(tmp_path, registered, name):
    trainer = CQRAC(
        ENVIRONMENTS[name](), estimator="mc", rollouts=20, out=tmp_path / "run", curve_trials=0
    )
    assert_described(tmp_path / "run", trainer.fit(2))


def test_a_sampled_environment_that_no_file_can_describe_is_reported(tmp_path, registered):
    with pytest.warns(UserWarning, match="different each time it is made .in Toy.ends_at"):
        make_env("Lottery-v0")
    env = make_env("Target-v0", goal=np.ones(2))  # a list would be repeated, not doubled...
    assert env._recipe == ("Target-v0", {"goal": [1.0, 1.0]})  # ...to the same sum
    quick(make_env("Target-v0", goal=torch.ones(1, 1)), out=tmp_path).fit(0)
    code, _, err = command("evaluate", tmp_path)
    assert code == 2 and "Python object" in err


def test_a_kernel_that_was_built_separately_is_described_correctly(tmp_path, control):
    policy = make_policy("softmax", control, kernel=make_kernel("rbf"))
    assert_described(tmp_path / "run", quick(control, policy, out=tmp_path / "run").fit(2))


CHANGES = {
    r"lr \(0.01 to 0.5\)": lambda: quick(random_mdp(0), lr=0.5),
    "estimator .exact to mc": lambda: quick(random_mdp(0), lr=0.01, estimator="mc"),
    "algo_options.lr_decay": lambda: quick(random_mdp(0), lr=0.01, lr_decay=0.5),
    "gamma": lambda: quick(random_mdp(0, gamma=0.5), lr=0.01),
    "a change of env;": lambda: quick(random_mdp(1), lr=0.01),
    "seed .* has no effect": lambda: quick(random_mdp(0), lr=0.01, seed=3),
    "lr .* has no effect": lambda: quick(random_mdp(0)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_settings_changed_at_a_resume_cause_a_warning_and_are_recorded(tmp_path, change):
    run = tmp_path / "run"
    quick(random_mdp(0), lr=0.01, out=run).fit(2)
    with pytest.warns(UserWarning, match=change) as caught:
        trainer = CHANGES[change]().resume(run)
        result = trainer.fit(2)
    assert len(caught) == 1
    if trainer.lr_decay == 1:
        recorded = yaml.safe_load((run / "config.yaml").read_text())["lr"]
        assert trainer.optimizer.param_groups[0]["lr"] == pytest.approx(recorded)
    assert_described(run, result)


def test_another_optimizer_cannot_take_over(tmp_path):
    quick(out=tmp_path).fit(1)
    with refused("another optimizer than SGD"):
        quick(optimizer="sgd").resume(tmp_path)


def test_settings_changed_between_fits_are_recorded(tmp_path):
    trainer = quick(estimator="mc", queries=10, out=tmp_path / "run")
    for budget in (10, 20, 30):
        trainer.budget = budget
        result = trainer.fit(1)
    stages = yaml.safe_load((tmp_path / "run" / "config.yaml").read_text())["earlier"]
    assert stages == [{"until": 1, "queries": 10}, {"until": 2, "queries": 20}]
    assert_described(tmp_path / "run", result)


def test_evaluate_says_when_the_environment_is_no_longer_the_runs(tmp_path):
    quick(TabularMDP([[[1.0]]], [1.0], [1.0]), out=tmp_path).fit(0)
    np.savez(tmp_path / "env.npz", transitions=[[[1.0]]], rewards=[2.0], initial=[1.0])
    with pytest.warns(UserWarning, match="not the one that the run was trained on"):
        command("evaluate", tmp_path)


@pytest.mark.filterwarnings("ignore:the normalising statistics")
def test_normalising_statistics_go_with_the_run(tmp_path):
    def normalised_env(steps=0):
        wrapped = gymnasium.wrappers.NormalizeObservation(gymnasium.make("CartPole-v1"))
        for seed in range(steps):
            wrapped.reset(seed=seed)
        return wrapped

    given, fresh, other = normalised_env(), normalised_env(), normalised_env(steps=50)
    CQRAC(make_env(given, horizon=9), steps=5, out=tmp_path, curve_trials=0).fit(1)
    with pytest.warns(UserWarning, match="takes normalised observations"):
        load_policy(tmp_path)
    load_policy(tmp_path, env=fresh)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the environment does not repeat")
        CQRAC(make_env(other, horizon=9), steps=5).resume(tmp_path)
    seen = [env.reset(seed=1)[0].tolist() for env in (given, fresh, other)]
    assert seen[0] == seen[1] == seen[2]
    with refused("lacks the normalising wrappers"):
        load_policy(tmp_path, env=gymnasium.make("CartPole-v1"))
