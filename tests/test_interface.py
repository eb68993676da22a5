"""What was released keeps working."""

import copy
import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import yaml
from torch import nn

from qrkhs import modules, oracles, trainers
from qrkhs.envs import make_env
from qrkhs.estimators import make_estimator

tool = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / ".ci/interface.py")))
RELEASE = json.loads((tool.RECORDS / "0.1.0.json").read_text(encoding="utf-8"))


def test_the_check_of_the_interface_sees_each_kind_of_break():
    changed = copy.deepcopy(RELEASE)
    names = changed["names"]
    trainer = names["qrkhs.trainers.Trainer"]
    del names["qrkhs.modules.prune"], trainer["members"]["fit"]
    trainer["abstract"].append("plan")
    trainer["members"]["rollout"].insert(1, ["policy", "POSITIONAL_OR_KEYWORD", "<required>"])
    trainer["members"]["log"].pop()
    names["qrkhs.trainers.evaluate"]["parameters"][-1][2] = "10"
    changed["attributes"]["CQRAC"].remove("history")
    changed["flags"]["train"].remove("--resume")
    assert not list(tool.breaks(RELEASE, RELEASE))
    assert sorted(line.split(".")[-1] for line in tool.breaks(RELEASE, changed)) == [
        "CQRAC lost history",
        "Trainer has a new abstract method, plan",
        "evaluate changed the default of episodes from 100 to 10",
        "fit is gone",
        "log lost the parameter value",
        "prune is gone",
        "rollout moved the parameter episodes",
        "rollout moved the parameter horizon",
        "rollout needs a new argument, policy",
        "train lost --resume",
    ]


def new_names(part):
    """The public members and attributes of an object that its class had not in the release."""
    kind = type(part)
    (old,) = (v for k, v in RELEASE["names"].items() if k.endswith(f".{kind.__name__}"))
    held = RELEASE["attributes"].get(kind.__name__)
    known = {*old["members"], *(tool.attributes(part) if held is None else held)}
    return sorted({*tool.members(kind), *tool.attributes(part)} - known - set(dir(nn.Module)))


def squatting(part, how):
    """A subclass of the part's class that uses every new name for something of its own."""
    kind, names = type(part), new_names(part)

    def own_method(self, first, second, third, fourth, fifth):
        raise AssertionError("qrkhs called a method of the user's")

    def own_attributes(self, *args, **options):
        kind.__init__(self, *args, **options)
        for name in names:
            setattr(self, name, "mine")

    def early_attributes(self, *args, **options):
        vars(self).update(dict.fromkeys(names, "mine"))
        kind.__init__(self, *args, **options)
        assert all(getattr(self, name) == "mine" for name in names)

    members = {
        "methods": dict.fromkeys(names, own_method),
        "constants": dict.fromkeys(names, "mine"),
        "attributes": {"__init__": own_attributes},
        "early": {"__init__": early_attributes},
    }
    return type(kind.__name__, (kind,), members[how])


@pytest.mark.parametrize("how", ["methods", "constants", "attributes", "early"])
@pytest.mark.parametrize(
    ("algorithm", "task"),
    [
        (a, t)
        for a in ("Reinforce", "CQRAC", "DCQRAC", "CQRNAC")
        for t in ("point-mass", "Pendulum-v1")
    ]
    + [("NumericalGradient", "point-mass")],
)
def test_released_subclasses_may_use_the_new_names_for_themselves(algorithm, task, how):
    env = make_env(task, horizon=2, **{"bits": 2, "action_bits": 1} if task == "point-mass" else {})

    def history(change):
        policy = modules.GaussianPolicy(env, centres=3)
        policy = change(policy)(env, centres=3)
        trainer = getattr(trainers, algorithm)(env, policy, "exact")
        options = {
            "callbacks": [
                change(each)(1) for each in (trainers.GrowCentres(), trainers.LearnKernel())
            ]
        }
        if hasattr(trainer, "critic"):
            options |= {"critic": change(trainer.critic)(env, policy), "rollouts": 4, "steps": 3}
        trainer = change(trainer)(env, policy, "exact", **options)
        trainer.fit(2)
        trainer.load_state_dict(trainer.state_dict())
        return trainer.history

    for found, expected in zip(
        history(lambda part: squatting(part, how)), history(type), strict=True
    ):
        assert found == pytest.approx(expected)


def test_new_names_may_be_parameters_buffers_and_children(control):
    class Own(modules.SoftmaxPolicy):
        def __init__(self, env):
            super().__init__(env)
            self.entropy = nn.Parameter(torch.ones(()), requires_grad=False)
            self.register_buffer("log_prob", torch.full((), 2.0))
            self.distribution = nn.Softmax(-1)

        def forward(self, states):
            return self.distribution(self.entropy * self.log_prob * super().forward(states).log())

    policy = Own(control)
    policy.log_prob = torch.tensor(3.0)
    assert {"entropy", "log_prob"} <= policy.state_dict().keys()
    twin = modules.SoftmaxPolicy(control, temperature=3)
    found, expected = (
        trainers.Reinforce(control, p, "exact", lr=0.1).fit(3) for p in (policy, twin)
    )
    assert found.value == pytest.approx(expected.value)


def test_a_method_that_might_be_an_override_is_not_passed_over_in_silence():
    class Unsure(trainers.Reinforce):
        def true_gradient(self, table):
            raise AssertionError("it was called")

    with pytest.warns(UserWarning, match=r"name the parameters \(self, mdp\)"):
        Unsure("state-control").fit(1)


def test_a_released_subclass_may_have_options_with_the_new_names(tmp_path):
    class Own(trainers.Reinforce):
        def __init__(self, env, policy=None, *, optimizer="mine", baseline=None, **options):
            super().__init__(env, policy, **options)
            self.baseline = baseline

    Own("state-control", optimizer="theirs", out=tmp_path, curve_trials=0).fit(1)
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    found = config["algo_options"]
    assert (found["optimizer"], found["baseline"], config["optimizer"]) == ("theirs", None, None)


@pytest.mark.parametrize("name", ["_sample_distribution", "_rollout_event", "_curvature_scale"])
def test_a_users_oracle_may_have_private_members_of_its_own(name, generator):
    own = type("Own", (oracles.FiniteOracle,), {name: "mine"})([0.5, 0.5], [0.0, 1.0])
    estimate = make_estimator("qadaptive").estimate(own, 10_000, generator=generator)
    assert estimate.value.item() == pytest.approx(0.5, abs=0.025)  # five of sampling's errors
