"""No optimiser or scheduler works against the trainer in silence, or takes over a foreign state."""

import copy
import itertools

import pytest
import torch
from torch import nn, optim
from torch.optim import SGD, Adam, AdamW
from torch.optim import lr_scheduler as lrs

from qrkhs._core.errors import InputWarning
from qrkhs.envs import make_env
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC, Reinforce
from tests.support import close, randn, refused

pytestmark = pytest.mark.filterwarnings("error::qrkhs._core.errors.InputWarning")

ENV = make_env("state-control")
ADAPTIVE = [Adam, AdamW, optim.NAdam, optim.RAdam, optim.Adamax, optim.RMSprop, optim.Adagrad]
OPTIMIZERS = [*ADAPTIVE, SGD, optim.ASGD, optim.Adadelta, optim.Adafactor, optim.Rprop, optim.Muon]
SCHEDULERS = [
    lambda o: lrs.LambdaLR(o, lambda step: 1 / (1 + step)),
    lambda o: lrs.StepLR(o, 2, 0.7),
    lambda o: lrs.MultiStepLR(o, [1, 3]),
    lambda o: lrs.ExponentialLR(o, 0.9),
    lambda o: lrs.ConstantLR(o, 0.5, 2),
    lambda o: lrs.LinearLR(o, 0.5),
    lambda o: lrs.PolynomialLR(o, 9),
    lambda o: lrs.CosineAnnealingLR(o, 3, 0.02),
    lambda o: lrs.CosineAnnealingWarmRestarts(o, 3, 2),
    lambda o: lrs.CyclicLR(o, 0.1, 0.5, 3),
    lambda o: lrs.OneCycleLR(o, 0.5, 10),
    lambda o: lrs.SequentialLR(o, [lrs.LinearLR(o), lrs.ExponentialLR(o, 0.7)], [2]),
    lambda o: lrs.ChainedScheduler([lrs.LambdaLR(o, lambda step: 2), lrs.StepLR(o, 1, 0.7)]),
    lambda o: optim.swa_utils.SWALR(o, 0.01),
]


def own(configure, base=Reinforce, policy="softmax", env=ENV, **options):
    hook = {"configure_optimizer": lambda self: configure(self.policy.trainable())}
    return type("Own", (base,), hook)(env, policy, "exact", **options)


def scheduled(make, monitor=None, **options):
    def configure(parameters):
        optimizer = SGD(parameters, 0.1)
        return {"optimizer": optimizer, "lr_scheduler": make(optimizer), "monitor": monitor}

    return own(configure, **options)


def rate(trainer):
    return trainer.optimizer.param_groups[0]["lr"]


def told(pattern):
    return pytest.warns(InputWarning, match=pattern)


def state_of(trainer, format=None):
    """Return a copy of a trainer's state, or the part of it that an older format has."""
    state = copy.deepcopy(trainer.state_dict())
    if format:
        keys = ("other_optimizers", "schedulers") if format == 2 else ()
        state["qrkhs.optimisers"] = {key: state["qrkhs.optimisers"][key] for key in keys}
    return state


def network(outputs=4):
    layers = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, outputs))
    for seed, parameter in enumerate(layers.parameters()):
        parameter.data = randn(*parameter.shape, seed=seed) / 3
    return layers


def test_maximize_ascends_too():
    with told("maximize"):
        found = own(lambda p: Adam(p, 0.1, maximize=True)).fit(3)
    assert found.value == own(lambda p: Adam(p, 0.1)).fit(3).value


@pytest.mark.parametrize("make", SCHEDULERS)
def test_lr_decay_multiplies_any_schedule_across_a_resume(make):
    plain = SGD([nn.Parameter(torch.ones(1))], 0.1)
    scheduler, trainer = make(plain), scheduled(make, lr_decay=0.5)
    for _ in range(5):
        plain.step()
        scheduler.step()
    trainer.fit(2)
    resumed = scheduled(make, lr_decay=0.5)
    resumed.load_state_dict(state_of(trainer))
    resumed.fit(3)
    assert rate(resumed) == pytest.approx(plain.param_groups[0]["lr"] / 32, rel=1e-12)
    scheduled(make).load_state_dict(state_of(trainer, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: scheduled(lambda o: lrs.OneCycleLR(o, 0.5, 2)), "longer than its scheduler"),
        (lambda: scheduled(lambda o: lrs.LambdaLR(o, lambda step: 1 - step)), "below 0"),
        (lambda: scheduled(SCHEDULERS[1], base=CQRAC, policy=None, lr_decay=0.99), "replaces"),
        (lambda: scheduled(lambda o: lrs.PolynomialLR(o, 3)), "keeps the learning rate at 0"),
        (lambda: own(optim.Rprop, lr_decay=0.5), "Rprop ignores"),
        (lambda: own(lambda p: SGD(copy.deepcopy(p))), "will not learn"),
        (lambda: own(optim.Adadelta, env=make_env("lock", length=30)), "hardly move"),
    ],
)
def test_what_works_against_the_trainer_is_named(build, message):
    trainer = build()
    with told(message):
        trainer.fit(4)
    values = [row["train/value"] for row in trainer.history]
    assert values == sorted(values)


def test_a_lengthened_run_and_a_negative_plateau_are_named():
    trainer = scheduled(lambda o: lrs.CosineAnnealingLR(o, 2))
    trainer.fit(2)
    with told("T_max ends at iteration 2"):
        trainer.fit(1)
    trainer = scheduled(lambda o: lrs.ReduceLROnPlateau(o, "max"), "cost")
    trainer.on_iteration_end = lambda: trainer.log("cost", -1.0)
    with told("threshold_mode='abs'"):
        trainer.fit(2)


@pytest.mark.parametrize("kind", [optim.LBFGS, optim.SparseAdam])
def test_optimizers_that_cannot_work_are_refused(kind):
    with refused("which no estimator gives"):
        Reinforce(ENV, optimizer=kind).fit(1)


@pytest.mark.parametrize("kind", [*ADAPTIVE, optim.Muon])
def test_a_tiny_gradient_moves_as_far_as_a_large_one(kind):
    def change(size):
        trainer = Reinforce(ENV, "softmax", optimizer=kind, lr=0.1)
        trainer.step(torch.zeros(16))
        for _ in range(5):  # RAdam's first steps are not adaptive
            trainer.step(torch.full((16,), size).double())
        trainer.policy.weights.data.zero_()
        trainer.step(torch.full((16,), size).double())
        return trainer.policy.weights.detach()

    torch.testing.assert_close(change(2.0**-32), change(1.0), rtol=0.02, atol=0)


@pytest.mark.parametrize(
    "configure",
    [
        lambda p: Adam(p, 5.0),
        lambda p: SGD(p, 5.0, momentum=0.9),
        lambda p: SGD([{"params": p[:2]}, {"params": p[2:], "lr": 50.0}], 0.01),
        lambda p: [SGD(p[:2], 0.01), SGD(p[2:], 50.0)],
    ],
)
def test_the_kl_bound_holds_under_any_optimizer(configure):
    trainer = own(configure, CQRNAC, network(), exact_critic=True, kl=0.01, kl_decay=1)
    for _ in range(3):
        old = trainer.policy.probabilities().detach()
        trainer.fit(1)
        visits, new = ENV.occupancy(old).sum(1), trainer.policy.probabilities().detach()
        assert 0 < visits @ (old * (old / new).log()).sum(1) / visits.sum() <= 0.015


def test_freezing_and_thawing_equal_a_plain_loop_across_a_resume():
    def thaw(layers, iteration):
        layers[0].requires_grad_(iteration >= 1)
        layers[2].requires_grad_(iteration != 3)

    twin, layers = network(), network()
    optimizer = Adam(twin.parameters(), 0.1)
    thaw(layers, 0)
    trainer = Reinforce(ENV, layers, "exact", lr=0.1)
    for iteration in range(5):
        if iteration == 2:
            state, layers = state_of(trainer), network()
            trainer = Reinforce(ENV, layers, "exact", lr=0.1)
            trainer.load_state_dict(state)
        thaw(twin, iteration), thaw(layers, iteration)
        optimizer.zero_grad()
        (-ENV.value(twin(ENV.typical_states()).softmax(-1))).backward()
        optimizer.step()
        trainer.fit(1)
    for found, expected in zip(layers.parameters(), twin.parameters(), strict=True):
        close(found, expected, 1e-7)
    state = state_of(trainer)
    layers[0].requires_grad_(False)
    trainer.load_state_dict(state)
    with told("frozen or thawed when the run was saved"):
        trainer.fit(1)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(CQRAC, {}), (DCQRAC, {}), (CQRNAC, {"precondition": False}), (CQRNAC, {"rollouts": 0})],
)
def test_actor_critics_follow_what_is_trainable(kind, options):
    layers = network(2 if kind is DCQRAC else 4)
    trainer = kind(ENV, layers, "exact", **{"rollouts": 20} | options)
    for trains in (False, True, False):
        before = layers[0].requires_grad_(trains).weight.clone()
        trainer.fit(2)
        assert torch.equal(layers[0].weight, before) != trains
    layers.requires_grad_(False)
    with refused("no trainable parameters"):
        trainer.fit(1)


def test_a_thawed_layer_that_no_optimizer_can_take_is_named():
    layers = network()
    layers[0].requires_grad_(False)
    trainer = own(lambda p: SGD([{"params": [each]} for each in p]), policy=layers)
    trainer.fit(1)
    layers.requires_grad_()
    with told("became trainable"):
        trainer.fit(1)


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_any_state_follows_the_centres(kind):
    trainer = Reinforce(ENV, "softmax", optimizer=kind, lr=0.1)
    policy, sources = trainer.policy, torch.tensor([2, 0, 1, 3, -1])
    trainer.step(-randn(16).abs())  # so that no signed average has a negative entry
    old = copy.deepcopy(trainer.optimizer.state[policy.weights])
    trainer.resize(randn(5, 2), policy.weights[sources], sources)
    for name, value in trainer.optimizer.state[policy.weights].items():
        if value.dim() and name != "col_var":
            close(value[:4], old[name][sources[:4]])
            signed = name in ("exp_avg", "momentum_buffer", "prev", "ax")
            assert (value[4] == 0).all() if signed else (value[4] > 0).all()
    trainer.step(randn(20))
    assert policy.weights.isfinite().all()


def test_a_state_that_was_not_resized_starts_afresh():
    trainer = Reinforce(ENV, "softmax")
    trainer.step(randn(16))
    trainer.policy.set_centres(randn(5, 2), randn(5, 4))
    with told("starts afresh"):
        trainer.step(randn(20))


@pytest.mark.parametrize("format", [1, None])
def test_no_optimizer_takes_anothers_state_in_silence(format):
    trainers = {kind: own(lambda p, kind=kind: kind(p, lr=0.1)) for kind in OPTIMIZERS}
    for trainer in trainers.values():
        trainer.step(randn(16))
    states = {kind: state_of(trainer, format) for kind, trainer in trainers.items()}
    for saved, kind in itertools.product(OPTIMIZERS, repeat=2):
        alike = {saved, kind} == {Adam, AdamW}
        if saved is kind:
            trainers[kind].load_state_dict(states[saved])
            continue
        with told("weight_decay=") if alike else refused("another optimizer than"):
            trainers[kind].load_state_dict(states[saved])


@pytest.mark.parametrize("format", [2, None])
def test_no_scheduler_takes_anothers_state(format):
    trainers = [scheduled(make) for make in SCHEDULERS]
    states = [state_of(trainer, format) for trainer in trainers]
    for saved, other in itertools.permutations(range(len(trainers)), 2):
        with refused("another scheduler than"):
            trainers[other].load_state_dict(states[saved])


def test_changed_settings_are_named():
    def sequence(milestone):
        return lambda o: lrs.SequentialLR(o, [lrs.LinearLR(o), lrs.StepLR(o, 1)], [milestone])

    for build, old, new, message, format in [
        (lambda n: scheduled(lambda o: lrs.CosineAnnealingLR(o, n)), 3, 9, "T_max=3 in place", 2),
        (lambda n: scheduled(lambda o: lrs.OneCycleLR(o, 1, n)), 30, 90, "total_steps=30", 2),
        (lambda n: scheduled(sequence(n)), 3, 9, r"milestones=\[3\]", 2),
        (lambda n: scheduled(lambda o: lrs.StepLR(o, n)), 3, 3, "starts afresh", 1),
        (lambda x: own(lambda p: SGD(p, momentum=x)), 0.5, 0.9, "momentum=0.5", 1),
        (lambda x: own(lambda p: SGD(p, x)), 0.5, 0.9, r"lr=\[0.5\]", None),
    ]:
        with told(message):
            build(new).load_state_dict(state_of(build(old), format))


def test_a_rate_of_zero_is_quiet_in_a_warm_up_and_at_the_last_step():
    trainer = scheduled(lambda o: lrs.LambdaLR(o, [0, 0, 1, 0].__getitem__))
    trainer.fit(3)
    assert rate(trainer) == 0


def test_a_late_lr_is_named_unless_the_optimizer_gets_it_too():
    trainer = Reinforce(ENV, "softmax", lr_decay=0.5)
    trainer.lr = trainer.optimizer.param_groups[0]["lr"] = 0.3
    trainer.fit(2)
    trainer.lr = 0.2
    with told("lr was changed"):
        trainer.fit(1)


class Counting(SGD):
    def __init__(self, parameters):
        super().__init__(parameters, 0.1)
        self.defaults["count"] = self.param_groups[0]["count"] = 0

    def step(self):
        self.param_groups[0]["count"] += 1
        super().step()


class Halving(lrs.LRScheduler):
    def __init__(self, optimizer, rate=0.1):
        self.rate = rate
        super().__init__(optimizer)

    def get_lr(self):
        self.rate /= 2
        return [self.rate]


@pytest.mark.parametrize(
    "build",
    [
        lambda: own(Counting),
        lambda: scheduled(Halving),
        lambda: own(lambda p: Adam(p, torch.tensor(0.1)), lr_decay=0.5),
    ],
)
def test_what_a_run_changes_itself_is_no_changed_setting(build):
    trainer = build()
    for _ in range(2):
        trainer.fit(1)
        state, trainer = state_of(trainer), build()
        trainer.load_state_dict(state)
    assert trainer.fit(1).value == build().fit(3).value


def test_a_run_resumes_after_a_layer_was_replaced_or_thawed_beside_other_parameters():
    def build(layers):
        layers[0].requires_grad_(False)
        return own(lambda p: Adam([*p, nn.Parameter(torch.ones(1))], 0.1), policy=layers)

    layers, new_layers = network(), network()
    trainer, resumed = build(layers), build(new_layers)
    trainer.fit(1)
    layers[2] = network()[2]
    layers.requires_grad_()
    trainer.fit(1)
    resumed.load_state_dict(state_of(trainer))
    new_layers.requires_grad_()
    assert resumed.fit(1).value == trainer.fit(1).value
