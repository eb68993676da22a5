"""The default optimisers give PyTorch's own numbers without importing its compiler."""

import functools
import sys

import pytest
import torch
from torch.optim import SGD, Adam, Optimizer

from qrkhs._core.errors import TrainingError
from qrkhs.trainers import Reinforce
from tests.support import randn


@pytest.mark.parametrize(("kind", "options"), [(Adam, {}), (SGD, {"momentum": 0.9})])
def test_training_and_resuming_need_no_compiler(kind, options, monkeypatch):
    def build():
        return Reinforce("state-control", lr=0.1, optimizer=kind, optimizer_options=options)

    trainer, resumed, hook_calls = build(), build(), []
    twin = torch.nn.Parameter(trainer.policy.weights.detach().clone())
    reference, gradients = kind([twin], 0.1, **options), randn(3, twin.numel())
    for gradient in gradients:
        twin.grad = -gradient.view_as(twin)
        reference.step()

    monkeypatch.setitem(sys.modules, "torch._dynamo", None)  # now importing it fails
    for method in (Optimizer.add_param_group, Optimizer.state_dict, Optimizer.load_state_dict):
        monkeypatch.delattr(method.__wrapped__, "__dynamo_disable", raising=False)
    trainer.step(gradients[0])
    resumed.load_state_dict(trainer.state_dict())
    resumed.optimizer.register_step_post_hook(lambda *_: hook_calls.append(1))
    for gradient in gradients[1:]:
        resumed.step(gradient)
    assert torch.equal(resumed.policy.weights, twin) and len(hook_calls) == 2
    assert type(resumed.optimizer) is kind
    assert vars(trainer.optimizer).keys() == vars(reference).keys()


def test_a_step_with_other_wrappers_is_called_as_it_is(monkeypatch):
    trainer, calls = Reinforce("state-control"), []
    usual = type(trainer.optimizer).step
    monkeypatch.setattr(Adam, "step", functools.wraps(usual)(lambda self: calls.append(self)))
    trainer.fit(1)
    assert calls == [trainer.optimizer]


@pytest.mark.parametrize("weight", [float("nan"), float("inf")])
def test_a_nan_stops_a_run_that_never_reads_the_exact_mean(weight):
    trainer = Reinforce("state-control", estimator="mc", queries=10)
    trainer.task.diagnostics = False
    trainer.policy.weights.data[0, 0] = weight
    with pytest.raises(TrainingError, match="the oracle's mean is NaN"):
        trainer.fit(1)
