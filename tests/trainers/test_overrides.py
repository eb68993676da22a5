"""Any callable overrides, and what is passed over gets a warning."""

import functools

import pytest
import torch
from torch import nn
from torch.optim import SGD, lr_scheduler

from qrkhs._core.errors import InputWarning
from qrkhs.envs import make_env
from qrkhs.estimators import QBounded
from qrkhs.estimators.devices.hardware import Hardware
from qrkhs.modules import CompatibleCritic, GaussianPolicy, SoftmaxPolicy
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC, Pace, Parts, Reinforce, Trainer
from qrkhs.trainers.compat import user_state_depends_on_size
from qrkhs.trainers.stopping import Length
from tests.support import autograd_gradient, close, refused

pytestmark = pytest.mark.filterwarnings("error::qrkhs._core.errors.InputWarning")

ENV = make_env("state-control")


def built(base=Reinforce, policy="softmax", options=None, **members):
    return type("Own", (base,), members)(ENV, policy, "exact", **options or {})


def short(task, iterations=2):
    return Pace(iterations=iterations)


class Short:
    def __call__(self, task):
        return short(task)


class Mixin:
    def default_pace(self, task):
        return short(task)


@pytest.mark.parametrize(
    "member",
    [
        classmethod(lambda cls, task: short(task)),
        staticmethod(short),
        functools.cache(lambda self, task: short(task)),
        functools.partialmethod(lambda self, task, n: short(task, n), n=2),
        staticmethod(functools.partial(short, iterations=2)),
        Short(),
        torch.no_grad()(lambda this, task: short(task)),
        property(lambda self: short),
    ],
)
def test_any_callable_in_a_class_overrides(member):
    assert built(default_pace=member).fit().iterations == 2


def test_an_instance_a_mixin_and_a_patch_override(monkeypatch):
    trainer = built()
    trainer.default_pace = short
    assert trainer.fit().iterations == 2
    assert type("Own", (Mixin, Reinforce), {})(ENV, "softmax", "exact").fit().iterations == 2
    monkeypatch.setattr(Trainer, "true_gradient", lambda self, mdp: None)
    trainer.fit(1)
    assert "gradient/true_error" not in trainer.metrics


def test_a_property_overrides_if_it_gives_the_same_type():
    assert built(run_length=property(lambda self: Length(2))).fit().iterations == 2
    other, reads = Reinforce(make_env("state-control", horizon=1)), []
    assert built(task=property(lambda self: other.task)).fit(0).optimal_value == other.task.optimum
    own = built(task=property(lambda self: reads.append(1) or "walk"))
    assert own.fit(2).value == built().fit(2).value
    assert len(reads) == 1


def test_each_optimizer_hook_is_found():
    def assert_steps_by(trainer, lr):
        gradient = autograd_gradient(ENV, trainer.policy)
        trainer.fit(1)
        close(trainer.policy.weights.flatten(), lr * gradient)

    policy = SoftmaxPolicy(ENV)
    static = staticmethod(lambda: SGD(policy.trainable(), 3.0))
    assert_steps_by(built(policy=policy, configure_optimizers=static), 3)
    for hook in ("configure_optimizer", "configure_optimizers"):
        trainer = built()
        setattr(trainer, hook, lambda t=trainer: SGD(t.policy.trainable(), 2.0))
        assert_steps_by(trainer, 2)

    class Scheduled(Reinforce):
        def configure_optimizers(self):
            optimizer = self.configure_optimizer()
            return optimizer, lr_scheduler.ConstantLR(optimizer, 0.5)

    assert_steps_by(built(Scheduled, configure_optimizer=lambda s: SGD(s.policy.trainable(), 8)), 4)


def test_overriding_optimizer_keeps_the_other_optimizers():
    class Own(Reinforce):
        optimizer = functools.cached_property(lambda self: SGD([self.policy.weights], 1.0))

        def configure_optimizers(self):
            second = SGD([self.policy.bias], 3.0)
            return [SGD([self.policy.weights], 0.0), second], [lr_scheduler.StepLR(second, 1)]

    trainer = Own(ENV, "gip", "exact")
    before, gradient = trainer.policy.bias.clone(), autograd_gradient(ENV, trainer.policy)
    trainer.fit(1)
    close(trainer.policy.bias - before, 3 * gradient[8:])
    assert trainer.state_dict()["qrkhs.optimisers"]["schedulers"][0]["last_epoch"] == 1


class Tempered(SoftmaxPolicy):
    def log_prob(self, states, actions):
        return super().log_prob(states, actions) - actions


class Noisy(QBounded):
    hardware = Hardware(None, 0.01)


class Fitted(CompatibleCritic):
    def fit(self, *data):
        raise AssertionError("it was called")


def late(name, value):
    trainer = built()
    trainer.fit(1)
    setattr(trainer, name, value)
    return trainer


def with_child():
    policy = GaussianPolicy(ENV)
    policy.mean = nn.Linear(2, 2).requires_grad_(False)
    return built(policy=policy)


PASSED_OVER = {
    r"name the parameters \(self, task\)": lambda: built(default_pace=lambda self: Pace()),
    "default_pace is ignored": lambda: built(default_pace=Pace()),
    "default_parts is ignored": lambda: built(default_parts=lambda self: Parts("gip")),
    "too late": lambda: late("default_pace", lambda task: Pace(stride=1)),
    "after the optimizer was built": lambda: late("configure_optimizers", lambda: None),
    "list Mixin first": lambda: type("Own", (Reinforce, Mixin), {})(ENV, "softmax"),
    "keep one of the two": lambda: built(
        configure_optimizer=lambda self: SGD(self.policy.trainable()),
        configure_optimizers=lambda self: None,
    ),
    "task failed": lambda: built(task=property(lambda self: 1 / 0)),
    "log_prob differs": lambda: built(policy=Tempered(ENV)),
    "mean is hidden": with_child,
    "hardware is overridden": lambda: Reinforce(ENV, "softmax", Noisy()),
    "never calls Fitted.fit": lambda: CQRNAC(ENV, critic=Fitted, rollouts=5),
    "ageing is ignored": lambda: DCQRAC(ENV, sampling="uniform", ageing=0.5, rollouts=5),
}


@pytest.mark.parametrize("message", PASSED_OVER)
def test_what_is_passed_over_is_named(message):
    with pytest.warns(InputWarning, match=message):
        PASSED_OVER[message]().fit(1)


def test_an_older_subclass_with_a_log_prob_that_agrees_is_left_in_peace():
    class Own(SoftmaxPolicy):
        def log_prob(self, s, a):
            return self(s).log().gather(1, a[:, None])[:, 0]

    assert built(policy=Own(ENV)).fit(1).value == pytest.approx(built().fit(1).value)
    DCQRAC(ENV, sampling="uniform", rollouts=5).fit(1)


def test_our_own_arrays_do_not_stop_a_subclass_from_growing():
    trainer = built(CQRAC, options={"rollouts": 5})
    trainer.fit(1)
    assert not user_state_depends_on_size(trainer.policy, [trainer])
    trainer.average = trainer.policy.weights.clone()
    assert user_state_depends_on_size(trainer.policy, [trainer])


def test_cqrnac_without_rollouts_is_never_preconditioned():
    first, second = (CQRNAC(ENV, rollouts=zero) for zero in (0, "0.0"))
    assert first.fit(1).value == second.fit(1).value
    first.precondition, third = True, CQRNAC(ENV, rollouts=5)
    third.fit(1)
    third.rollouts = 0
    for trainer in (first, third):
        with refused("precondition needs classical data"):
            trainer.fit(1)
