"""CQRNAC's centres move to the visited states, unless the user's code may depend on them."""

import copy
from pathlib import Path

import gpytorch
import pytest
import torch
import yaml
from torch import nn

from qrkhs import load_policy
from qrkhs._core.errors import InputWarning
from qrkhs.envs import make_env
from qrkhs.modules import GaussianPolicy, make_critic, make_policy
from qrkhs.modules.resizing import fix_entries
from qrkhs.trainers import CQRNAC, Callback, ThinCentres
from qrkhs.trainers.output import folder
from tests.support import close, command, randn, refused

pytestmark = pytest.mark.usefixtures("scratch_folder")

ENV = make_env("Pendulum-v1", horizon=20)
FIRST_MOVE = 6  # the first iteration in which centres move


@pytest.fixture(autouse=True)
def no_closing_files(monkeypatch):
    monkeypatch.setattr(folder.RunFolder, "finish", lambda *args: None)


def gaussian(**options):
    return make_policy("gaussian", ENV, **{"centres": 12} | options)


def small(policy=None, kind=CQRNAC, estimator="mc", centres=12, **options):
    policy = gaussian() if policy is None else policy
    critic = make_critic("compatible", ENV, policy, baseline_centres=centres)
    options = {"rollouts": 4, "steps": 10, "curve_trials": 0} | options
    return kind(ENV, policy, estimator, critic=critic, **options)


def moved(trainer):
    """Train, and return whether the policy's basis and the baseline's basis have changed."""
    bases = [part.basis for part in (trainer.policy, trainer.critic.baseline)]
    before = copy.deepcopy(bases)
    trainer.fit(FIRST_MOVE)
    return tuple(
        not all(map(torch.equal, old.state_dict().values(), new.state_dict().values()))
        for old, new in zip(before, bases, strict=True)
    )


def test_centres_and_scales_follow_by_default():
    trainer = small()
    centres, scales = trainer.policy.centres, trainer.policy.kernel.lengthscale
    assert moved(trainer) == (True, True)
    assert trainer.policy.centres.shape == centres.shape
    assert not torch.equal(trainer.policy.centres, centres)
    assert not torch.equal(trainer.policy.kernel.lengthscale, scales)
    assert 0 < trainer.metrics["policy/refit_error"] < 0.3
    assert moved(small(trainer.policy)) == (True, True)
    assert moved(small(follow=False)) == moved(small(precondition=False)) == (False, False)


class Doubled(GaussianPolicy):
    def mean(self, states):
        return 2 * super().mean(states)


class Cautious(CQRNAC):
    def training_step(self):
        before = self.policy.weights.detach().clone()
        super().training_step()
        self.policy.weights.data.lerp_(before, 0.5)


def changed(change):
    policy = gaussian()
    change(policy)
    return small(policy)


USERS_OWN = {
    "array": lambda: small(gaussian(centres=randn(12, 3))),
    "kernel": lambda: small(gaussian(kernel=gpytorch.kernels.MaternKernel())),
    "lengthscale": lambda: small(gaussian(kernel_options={"lengthscale": 2.0})),
    "quantum kernel": lambda: small(gaussian(kernel="rotation")),
    "subclass": lambda: small(Doubled(ENV, centres=12)),
    "set_centres": lambda: changed(lambda p: p.set_centres(randn(5, 3), randn(5, 1))),
    "edited centres": lambda: changed(lambda p: p.centres.mul_(2)),
    "edited scales": lambda: changed(lambda p: p.kernel.raw_lengthscale.add_(1)),
    "pruned": lambda: changed(lambda p: fix_entries(p, "weights", randn(12, 1) > 0)),
    "hooked": lambda: changed(lambda p: p.register_forward_hook(lambda *args: args[2].tanh())),
    "centre callback": lambda: small(callbacks=[ThinCentres(100, count=4)]),
    "momentum": lambda: small(optimizer_options={"momentum": 0.5}),
    "own step": lambda: small(kind=Cautious),
}


@pytest.mark.parametrize("name", USERS_OWN)
def test_a_users_choices_keep_the_policys_centres_fixed(name, recwarn):
    assert moved(USERS_OWN[name]()) == (False, True)
    said = [str(w.message) for w in recwarn if w.category is InputWarning]
    side_effect = name in ("subclass", "hooked", "momentum", "own step")
    assert ["pass follow=True" in text for text in said] == [True] * side_effect


def test_overrides_that_change_nothing_can_have_the_default_run():
    class Passing(CQRNAC):
        def step(self, gradient):
            super().step(gradient)

    # With as many outputs as centres, the trainer's own Gram matrix has the weights' shape.
    assert moved(small(gaussian(centres=1), type("Square", (CQRNAC,), {})))[0]
    plain, passing = small(), small(kind=Passing, follow=True)
    bootstrap = passing.critic.baseline.bootstrap
    passing.critic.baseline.bootstrap = lambda *args, **options: bootstrap(*args, **options)
    assert moved(plain) == moved(passing) == (True, True)
    assert plain.history == passing.history


def test_a_lost_penalty_and_a_lost_revision_are_named():
    trainer = small()
    trainer.critic.register_forward_hook(lambda *args: None)
    bootstrap = trainer.critic.baseline.bootstrap
    trainer.critic.baseline.bootstrap = lambda a, b, c, d: bootstrap(a, b, c, d)
    with pytest.warns(InputWarning, match="RKHS norm"), pytest.warns(match="no argument revise"):
        trainer.fit(1)


def test_a_baselines_given_centres_stay():
    assert moved(small(centres=randn(12, 3))) == (True, False)


@pytest.mark.parametrize(("given", "count"), [(None, 240), (12, 12)])
def test_a_baseline_grows_with_the_batch_unless_its_size_was_given(given, count):
    trainer = small(centres=given, rollouts=24, steps=100)
    trainer.fit(FIRST_MOVE)
    assert (len(trainer.policy.centres), len(trainer.critic.baseline.basis)) == (12, count)


@pytest.mark.parametrize(
    ("keep", "moves"),
    [
        (lambda policy: policy.weights.detach().clone(), False),
        (lambda policy: [p.detach().clone() for p in policy.parameters()], False),
        (torch.optim.swa_utils.AveragedModel, False),
        (lambda policy: copy.deepcopy(policy.state_dict()), True),
        (lambda policy: policy, True),
    ],
)
def test_a_copy_of_the_weights_keeps_the_centres_fixed(keep, moves, recwarn):
    class Keeper(Callback):
        def on_fit_start(self, trainer):
            self.kept = keep(trainer.policy)

    assert moved(small(callbacks=[Keeper()]))[0] == moves
    warned = [w for w in recwarn if w.category is InputWarning and "Keeper.kept" in str(w.message)]
    assert bool(warned) != moves


def test_follow_true_moves_given_centres_but_keeps_given_scales():
    trainer = small(gaussian(centres=randn(12, 3), kernel_options={"lengthscale": 2}), follow=True)
    assert moved(trainer) == (True, True)
    assert trainer.policy.kernel.lengthscale.item() == pytest.approx(2)
    for build, message in [
        (lambda: CQRNAC("state-control", follow=True), "without a table"),
        (lambda: small(make_policy(nn.Linear(3, 1), ENV), follow=True), "gaussian or softmax"),
        (lambda: small(gaussian(learn_kernel=True), follow=True), "other parameters train"),
        (lambda: small(callbacks=["grow-centres"], follow=True), "beside a callback"),
        (lambda: small(follow="yes"), "true, false or None"),
    ]:
        with refused(message):
            build()


@pytest.mark.parametrize("estimator", ["qbounded", "median-of-means"])
def test_an_estimators_error_is_not_magnified(estimator):
    states, actions = ENV.typical_states(), []
    for name in ("exact", estimator):
        trainer = small(gaussian(centres=128), estimator=name, steps=100)
        trainer.fit(1)
        actions.append(trainer.policy(states).detach())
    assert (actions[1] - actions[0]).norm() < 0.03 * actions[0].norm()


@pytest.mark.parametrize("pause", [5, 7])
def test_a_resumed_run_makes_the_same_moves(pause):
    whole = small(estimator="qbounded")
    whole.fit(12)
    small(estimator="qbounded", out="run").fit(pause)
    status, _, err = command("train", "--resume", "run", "--iterations", "12")
    assert status == 0, err
    states = ENV.typical_states()
    close(load_policy("run")(states), whole.policy(states), 0)


@pytest.mark.filterwarnings("error::qrkhs._core.errors.InputWarning")
def test_a_run_of_format_1_resumes_with_fixed_centres():
    whole, first = small(follow=False), small(follow=False, out="run")
    whole.fit(8)
    first.fit(2)
    saved = torch.load("run/checkpoint.pt")
    del saved["trainer"]["qrkhs.following"], saved["config"]["algo_options"]["follow"]
    saved["config"]["algo_options"] |= {"kl_decay": 0.97, "shrink": 0.97}
    saved["qrkhs_format"] = saved["config"]["format"] = 1
    torch.save(saved, "run/checkpoint.pt")
    Path("old.yaml").write_text(yaml.safe_dump(saved["config"]))
    resumed = small().resume("run")
    resumed.fit(6)
    assert resumed.history == whole.history
    printed = command("train", "--config", "old.yaml", "--print-config")[1]
    for text in (printed, Path("run/config.yaml").read_text()):
        assert yaml.safe_load(text)["algo_options"]["follow"] is False


def test_follow_can_be_switched_on_at_a_resume():
    small(follow=False, out="run").fit(1)
    with pytest.warns(InputWarning, match="follow"):
        resumed = small(follow=True).resume("run")
    assert moved(resumed) == (True, True)
