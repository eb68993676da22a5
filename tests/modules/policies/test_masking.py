"""A policy that is restricted to the available actions keeps its closed-form scores."""

import pytest
import torch

from qrkhs.envs import TabularMDP
from qrkhs.modules import make_policy
from qrkhs.modules.policies import checks, kernel_policy
from tests.support import close, randn


@pytest.mark.parametrize("name", ["softmax", "gaussian"])
def test_scores_need_no_jacobian_and_the_policy_no_trials(name, monkeypatch):
    slow_paths = []
    monkeypatch.setattr(kernel_policy, "by_common_shift", lambda *_: slow_paths.append("jacobian"))
    monkeypatch.setattr(checks, "Probe", lambda *_: slow_paths.append("trials"))
    rewards = torch.tensor([[-torch.inf, 0, 1], [1, 0, 0]])
    policy = make_policy(name, TabularMDP(torch.full((2, 3, 2), 0.5), rewards, [1, 0], 0.5, 20))
    policy.weights.data = randn(*policy.weights.shape)
    logs = policy.probabilities().flatten()[1:].log()
    expected = [torch.autograd.grad(log, policy.weights, retain_graph=True)[0] for log in logs]
    scores = policy.all_scores().dense()
    assert not scores[0].any()
    close(scores[1:], torch.stack(expected).flatten(1))
    assert not slow_paths
