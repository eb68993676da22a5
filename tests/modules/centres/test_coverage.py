"""Kernels and centres that must suit the environment's states."""

import gymnasium
import numpy as np
import pytest
import torch
from gpytorch import kernels
from gymnasium import spaces

from qrkhs import load_policy
from qrkhs.envs import make_env
from qrkhs.modules import make_kernel, make_policy
from qrkhs.trainers import CQRNAC, Reinforce
from tests.support import Toy, randn, refused


def rbf(**options):
    return kernels.RBFKernel(**options)


UNFIT = {
    "3 length scales": lambda: rbf(ard_num_dims=3),
    "4 length scales": lambda: kernels.ScaleKernel(rbf(ard_num_dims=4)),
    "5 length scales": lambda: rbf() + rbf() * kernels.MaternKernel(ard_num_dims=5),
    "2 length scales.*given 1": lambda: rbf(ard_num_dims=2, active_dims=[0]),
    r"active_dims \[0, 2\]": lambda: kernels.ScaleKernel(rbf(active_dims=[0, 2])),
    "batch_shape": lambda: rbf(batch_shape=torch.Size([3])),
    "3 calibrated scales": lambda: make_kernel("rotation", randn(5, 3)),
    "gives shape": lambda: kernels.MultitaskKernel(rbf(), 2),
    "does not fit states": lambda: kernels.SpectralMixtureKernel(2),
}


@pytest.mark.parametrize("cause", UNFIT)
def test_a_kernel_that_does_not_fit_the_states_is_refused(control, cause):
    with refused(cause):
        make_policy("softmax", control, kernel=UNFIT[cause]())


def test_length_scales_are_not_broadcast_over_one_coordinate():
    with refused("3 length scales"):
        make_policy("softmax", make_env(Toy()), kernel=rbf(ard_num_dims=3))


def test_kernels_that_fit_are_taken(control):
    part = kernels.ScaleKernel(rbf(ard_num_dims=1, active_dims=[1]))
    for kernel in (rbf(ard_num_dims=1), rbf(ard_num_dims=2) + part, part, kernels.LinearKernel()):
        assert make_policy("softmax", control, kernel=kernel).probabilities().shape == (4, 4)


class Tilted(kernels.RBFKernel):
    """Creates a random buffer the first time that it is used for gradients."""

    def forward(self, x1, x2, **options):
        if torch.is_grad_enabled() and not hasattr(self, "tilt"):
            self.register_buffer("tilt", torch.rand(x1.shape[-1]).to(x1))
        tilt = getattr(self, "tilt", 1)
        return super().forward(x1 * tilt, x2 * tilt, **options)


@pytest.mark.parametrize("kernel", [lambda: kernels.ScaleKernel(kernels.RFFKernel(4)), Tilted])
def test_a_kernel_that_makes_buffers_when_used_resumes(control, tmp_path, kernel):
    def trainer(seed, **options):
        torch.manual_seed(seed)
        policy = make_policy("softmax", control, kernel=kernel(), learn_kernel=True)
        return Reinforce(control, policy, "exact", lr=0.1, curve_trials=0, **options)

    with torch.random.fork_rng():
        unbroken = trainer(0, out=tmp_path)
        unbroken.fit(1)
        resumed = trainer(1).resume(tmp_path)
        loaded = load_policy(tmp_path, into=trainer(2).policy)
    assert torch.equal(loaded.probabilities(), unbroken.policy.probabilities())
    assert torch.equal(resumed.policy.probabilities(), unbroken.policy.probabilities())


class Safe(gymnasium.Env):
    """Rewards each of 12 correct digits and ends at a wrong one. Guessing gets about half way."""

    action_space, code = spaces.Discrete(3), (2, 0, 1, 1, 0, 2, 2, 1, 0, 0, 2, 1)

    def __init__(self, space, show):
        self.observation_space, self.show = space, show

    def reset(self, *, seed=None, options=None):
        self.right = 0
        return self.show(0), {}

    def step(self, action):
        right = bool(action == self.code[self.right])
        self.right += right
        return self.show(self.right), float(right), not right or self.right == 12, False, {}


SAFES = {
    "listed": (spaces.Tuple([spaces.Discrete(4), spaces.Discrete(4)]), lambda n: divmod(n, 4)),
    "large": (spaces.Discrete(10**6), lambda n: min(n, 9) * 100 + max(n - 9, 0)),
    "box": (spaces.Box(0, 12, (1,), np.float64), lambda n: np.array([float(n)])),
}


@pytest.mark.parametrize("form", SAFES)
def test_states_that_a_random_policy_never_reaches_are_learned(form):
    env = make_env(Safe(*SAFES[form]))
    assert len(env.typical_states().unique(dim=0)) < 10
    assert CQRNAC(env, estimator="mc", steps=40).fit(50).value == 12


def test_a_run_that_has_gained_centres_resumes_and_loads(tmp_path):
    def trainer(**options):
        return CQRNAC(make_env(Safe(*SAFES["box"])), estimator="mc", steps=40, **options)

    first = trainer(out=tmp_path, curve_trials=0)
    first.fit(20)
    second = trainer(curve_trials=0).resume(tmp_path)
    assert len(load_policy(tmp_path).centres) > len(trainer().policy.centres)
    first._folder = second._folder = None
    first.fit(2), second.fit(2)
    assert torch.equal(first.policy.weights, second.policy.weights)


def test_a_subclass_with_state_of_the_gradients_size_keeps_its_centres_and_is_told():
    class Heavy(CQRNAC):
        momentum = 0

        def step(self, gradient):
            self.momentum = 0.1 * self.momentum + gradient
            super().step(self.momentum)

    with pytest.warns(UserWarning, match="centres do not cover"):
        Heavy(make_env(Safe(*SAFES["box"])), estimator="mc", steps=40).fit(20)
