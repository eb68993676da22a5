"""Subclasses of trainers: optimisers, terms and fixed options, checked against a plain loop."""

import contextlib
import copy
import json
import pickle
import runpy
from pathlib import Path

import pytest
import torch
import yaml
from torch import nn
from torch.optim import SGD, Adam, lr_scheduler

from qrkhs import load_policy
from qrkhs.envs import make_env
from qrkhs.estimators import QBounded
from qrkhs.modules import KernelRidgeCritic, SoftmaxPolicy
from qrkhs.trainers import CQRAC, CQRNAC, Callback, GrowCentres, Reinforce, Trainer
from tests.support import autograd_gradient, close, command, flat_gradient, random_policy, refused
from tests.trainers.output.conftest import no_pictures  # noqa: F401

pytestmark = pytest.mark.usefixtures("scratch_folder", "no_pictures")

FORMS = [
    lambda o, s: (o, s),
    lambda o, s: ([o], [s]),
    lambda o, s: ([o], [{"scheduler": s, "interval": "step"}]),
    lambda o, s: {"optimizer": o, "lr_scheduler": s},
    lambda o, s: [{"optimizer": o, "lr_scheduler": {"scheduler": s, "interval": "epoch"}}],
]
SCHEDULERS = [
    lambda o: lr_scheduler.StepLR(o, 2, 0.5),
    lambda o: lr_scheduler.MultiStepLR(o, [1, 4]),
    lambda o: lr_scheduler.LambdaLR(o, lambda step: 1 / (1 + step)),
    lambda o: lr_scheduler.OneCycleLR(o, 2.0, total_steps=7),
    lambda o: lr_scheduler.SequentialLR(
        o, [lr_scheduler.LinearLR(o, 0.2, total_iters=2), lr_scheduler.ExponentialLR(o, 0.7)], [4]
    ),
]


def configured(configure, base=Reinforce, hook="configure_optimizers"):
    return type("Configured", (base,), {hook: lambda self: configure(self.policy.trainable())})


@pytest.mark.parametrize("hook", ["configure_optimizers", "configure_optimizer"])
@pytest.mark.parametrize(("form", "schedule"), list(zip(FORMS, SCHEDULERS, strict=True)))
def test_each_form_equals_a_plain_loop_across_a_resume(form, schedule, hook, control):
    twin = random_policy("softmax", control)
    optimizer = SGD(twin.trainable(), lr=2.0, momentum=0.5)
    scheduler = schedule(optimizer)
    for _ in range(6):
        optimizer.zero_grad()
        (-control.value(twin.probabilities())).backward()
        optimizer.step()
        scheduler.step()

    def configure(parameters):
        optimizer = SGD(parameters, lr=2.0, momentum=0.5)
        return form(optimizer, schedule(optimizer))

    kind = configured(configure, hook=hook)
    kind(control, random_policy("softmax", control), "exact", out="run", curve_trials=0).fit(3)
    resumed = kind(control, "softmax", "exact", curve_trials=0).resume("run")
    resumed.fit(3)
    close(resumed.policy.weights, twin.weights)


def test_a_scheduler_replaces_the_default_decay_only():
    def configure(parameters):
        optimizer = Adam(parameters, lr=1.0)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {
                "scheduler": lr_scheduler.ExponentialLR(optimizer, 0.5),
                "frequency": 2,
            },
        }

    for options, expected in [({}, 0.25), ({"lr_decay": 0.5}, 0.25 / 16)]:
        trainer = configured(configure, CQRAC)("state-control", **options)
        trainer.fit(4)
        assert trainer.optimizer.param_groups[0]["lr"] == expected


def test_a_plateau_scheduler_watches_its_metric():
    def configure(parameters, **more):
        optimizer = SGD(parameters, lr=1.0)
        scheduler = lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0)
        return {"optimizer": optimizer, "lr_scheduler": scheduler, **more}

    for metric, expected in [("train/gap", 1.0), ("train/value", 0.25)]:  # its mode is "min"
        trainer = configured(lambda p, m=metric: configure(p, monitor=m))(
            "state-control", None, "exact"
        )
        wrong_mode = pytest.warns(UserWarning, match="give it mode='max'")
        with wrong_mode if metric == "train/value" else contextlib.nullcontext():
            trainer.fit(3)
        assert trainer.optimizer.param_groups[0]["lr"] == expected
    with refused("needs a metric"):
        configured(configure)("state-control").fit(1)
    with refused("did you mean 'train/gap'"):
        configured(lambda p: configure(p, monitor="train/gaps"))("state-control").fit(1)


def test_several_optimizers_share_the_policy(control):
    policy = random_policy("gip", control)
    before, truth = (
        [p.detach().clone() for p in policy.trainable()],
        autograd_gradient(control, policy),
    )
    configured(lambda p: [SGD(p[:1], lr=1.0), SGD(p[1:], lr=3.0)])(control, policy, "exact").fit(1)
    close((policy.weights - before[0]).flatten(), truth[:8])
    close(policy.bias - before[1], 3 * truth[8:])


def test_configure_optimizers_is_skipped_if_it_has_no_optimizer_for_the_policy():
    own = configured(lambda _: SGD([nn.Parameter(torch.ones(1))], lr=1.0))("state-control")
    with pytest.warns(UserWarning, match="no optimizer of the policy's parameters"):
        assert own.fit(2).value == Reinforce("state-control").fit(2).value
    with refused("neither an optimizer nor a scheduler"):
        configured(lambda p: (SGD(p, lr=1.0), 0.5))("state-control").fit(1)


def test_the_optimizer_is_chosen_by_flag_and_kept_in_the_configuration(control):
    twin = random_policy("softmax", control, size=0)
    optimizer = torch.optim.RMSprop(twin.trainable(), lr=0.1, alpha=0.5)
    for _ in range(3):
        optimizer.zero_grad()
        (-control.value(twin.probabilities())).backward()
        optimizer.step()
    flags = (
        "--algo reinforce --policy softmax --estimator exact --lr 0.1 --algo-options.curve_trials 0"
    )
    choice = "--optimizer torch.optim.RMSprop --optimizer-options.alpha 0.5"
    assert command("train", *f"{flags} {choice} --iterations 2 --out run".split())[0] == 0
    assert command("train", "--resume", "run", "--iterations", 3)[0] == 0
    close(load_policy("run").weights, twin.weights, 1e-7)
    assert "did you mean 'sgd'" in command("train", "--optimizer", "sdg")[2]
    with pytest.warns(UserWarning, match="configures its own optimizer"):
        configured(lambda p: SGD(p, lr=1.0))(control, optimizer="adam").fit(1)


def test_adam_takes_whole_steps_on_a_tiny_gradient():
    trainer = Reinforce(make_env("lock", length=30), "softmax", "exact", lr=0.1)
    trainer.fit(1)
    assert trainer.metrics["gradient/norm"] < 1e-8
    close(trainer.policy.weights.abs().max(), 0.1, 1e-4)


def test_cqrnac_logs_the_divergence_that_another_optimizer_really_makes(control):
    trainer = CQRNAC(control, "softmax", optimizer="adam", lr=1.0, exact_critic=True)
    old = trainer.policy.probabilities().detach()
    trainer.fit(1)
    visits = control.occupancy(old).sum(1)
    divergences = (old * (old / trainer.policy.probabilities()).log()).sum(1)
    close(trainer.metrics["policy/kl"], visits @ divergences / visits.sum())


def test_costs_of_an_iterations_estimates_add_up_and_errors_keep_their_largest():
    class Twice(Reinforce):
        def training_step(self):
            oracle = self.gradient_oracle()
            self.found = [self.estimate(oracle) for _ in range(3)]
            self.errors = [(each.value - oracle.mean()).abs().max() for each in self.found]

    trainer = Twice("state-control")
    trainer.fit(2)
    assert 2 * trainer.metrics["estimator/queries"] == trainer.queries
    close(trainer.metrics["estimator/emulation_error"], 3 * trainer.found[0].emulation_error)
    close(trainer.metrics["gradient/error"], max(trainer.errors))


def test_an_occupancy_oracle_sums_any_term(control):
    trainer = Trainer(control, random_policy("softmax", control))
    oracle = trainer.occupancy_oracle(lambda s, a: control.rewards[s, a, None].float())
    close(oracle.mean()[0], control.value(trainer.policy.probabilities()))
    with refused(r"the term gave \[16\]"):
        trainer.occupancy_oracle(lambda s, a: control.rewards[s, a])
    with refused("mean zero"):
        trainer.task.episode_oracle(trainer.policy, None, lambda s, a: s[:, None] + 1.0)
    sampled = Trainer(make_env("Pendulum-v1", horizon=5))
    close(sampled.occupancy_oracle(lambda s, a: s[:, :2].square().sum(1, True)).mean(), [1], 1e-6)
    assert (sampled.queries, sampled.env_steps - sampled.task.survey_steps) == (16, 80)


def test_the_entropic_actor_critic(control):
    path = Path(__file__).parents[2] / "examples/entropic_actor_critic.py"
    kind = runpy.run_path(str(path))["EntropicAC"]
    policy = random_policy("softmax", control)
    table = policy.probabilities()
    bonus = control.occupancy(table).sum(1).detach() @ -(table * table.log()).sum(1)
    expected = flat_gradient(control.value(table) + 0.3 * bonus, policy)
    close(kind(control, policy, bonus=0.3, exact_critic=True).gradient_oracle().mean(), expected)
    assert kind(control).fit(30).value > 0.99 * control.optimal_value()
    assert kind("CartPole-v1").fit(15).value > 100  # a random policy gets 22
    assert len(path.read_text().splitlines()) <= 30


class Counting(Callback):
    def on_iteration_end(self, trainer):
        trainer.policy.weights.data *= 0.9


class Fixed(CQRAC):
    def __init__(self, env, **options):
        super().__init__(env, "softmax", estimator="mc", queries=50, lr=0.3, rollouts=7, **options)


class Defaulted(Reinforce):
    def __init__(self, env, policy=None, estimator="mc", **options):
        options.setdefault("lr_decay", 0.5)
        super().__init__(env, policy, estimator, **options)


class Transformed(Reinforce):
    def __init__(self, env, policy=None, *, lr=0.1, callbacks=(), **options):
        options["seed"] = options.get("seed", 0) + 1
        super().__init__(env, policy, lr=3 * lr, callbacks=[*callbacks, Counting()], **options)


class Afterwards(Reinforce):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.lr *= 2


class Hot(SoftmaxPolicy):
    def __init__(self, env, **options):
        super().__init__(env, "rbf", temperature=3, **options)


class Stiff(KernelRidgeCritic):
    def __init__(self, env, policy, **options):
        super().__init__(env, policy, penalty=2.0, **options)


class Emulated(QBounded):
    def __init__(self, **options):
        super().__init__(backend="emulator", **options)


class Net(nn.Linear):
    def __init__(self, outputs: int = 4):
        super().__init__(2, outputs)


@pytest.mark.parametrize(
    "flags",
    [
        "--algo {}.Fixed",
        "--algo {}.Defaulted",
        "--algo {}.Transformed --callbacks grow-centres",
        "--algo {}.Afterwards",
        "--policy {0}.Hot --critic {0}.Stiff --estimator {0}.Emulated",
        "--policy {}.Net",
        "--algo dcqrac --policy {}.Net --policy-options.outputs 2",
    ],
)
def test_a_configuration_rebuilds_whatever_a_subclass_does_to_options(flags):
    def value(*words):
        status, _, errors = command("train", *words)
        assert status == 0, errors
        return json.loads(Path(words[-1], "summary.json").read_text())["value"]

    start = [*flags.format(__name__).split(), "--algo-options.curve_trials", 0, "--iterations", 1]
    value(*start, "--out", "first")
    resumed = value("--iterations", 3, "--resume", "first")
    assert value("--config", "first/config.yaml", "--out", "again") == resumed
    table = load_policy("again", trust=True).probabilities()
    close(make_env("state-control").value(table), resumed)


def test_a_run_made_in_python_is_rebuilt_too():
    result = Transformed("state-control", callbacks=[GrowCentres()], out="run", curve_trials=0).fit(
        2
    )
    assert command("train", "--config", "run/config.yaml", "--out", "again")[0] == 0
    assert json.loads(Path("again/summary.json").read_text())["value"] == result.value


def test_a_fixed_option_accepts_only_its_fixed_value_or_the_default():
    algo = f"{__name__}.Fixed"
    assert "Fixed fixes lr at 0.3" in command("train", "--algo", algo, "--lr", 0.5)[2]
    assert "fixes estimator at 'mc'" in command("train", "--algo", algo, "--estimator", "ae")[2]
    flags = "--algo", algo, "--policy", "softmax", "--policy-options.temperature", 2
    assert "fixes its policy's temperature at 1.0" in command("train", *flags)[2]
    # Format 1 wrote the fixed values, or the defaults of the base.
    old = {"format": 1, "algo": algo, "lr": 0.3, "queries": 50, "algo_options": {"rollouts": None}}
    Path("old.yaml").write_text(yaml.safe_dump(old))
    assert command("train", "--config", "old.yaml", "--print-config")[0] == 0


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda part: pickle.loads(pickle.dumps(part))])
def test_a_copied_trainer_continues_independently(clone):
    trainer = CQRNAC("state-control")
    spent = trainer.fit(1).queries
    result = clone(trainer).fit(1)
    assert trainer.queries == spent < result.queries
    assert trainer.fit(1).value == result.value
