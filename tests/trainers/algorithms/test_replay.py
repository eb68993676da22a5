"""DCQRAC's target networks, and the distributions over its replay buffer."""

import copy

import pytest
import torch

from qrkhs.envs import make_env
from qrkhs.modules import make_policy
from qrkhs.trainers import DCQRAC, GrowCentres
from tests.support import close, random_policy, refused


@pytest.mark.parametrize("critic", ["deterministic", "kernel-ridge"])
@pytest.mark.parametrize("grows", [False, True])
def test_the_targets_are_running_averages(critic, grows):
    env = make_env("point-mass", bits=2, action_bits=1, horizon=4)
    policy = make_policy("gaussian", env, centres=3)
    pairs = torch.arange(64)
    states, actions, vectors = pairs // 4, pairs % 4, env.spaces.states
    wanted = {"mean": policy.mean(vectors).detach(), "slope": 0, "q": 0}

    def functions(critic):
        found = {"mean": critic.policy.mean(vectors), "q": critic.baseline(states)}
        if critic.weights.numel() and hasattr(critic, "basis"):
            return found | {"q": critic(states, actions)}
        return found | {"slope": critic.action_gradient(torch.arange(16))}

    class Watched(DCQRAC):
        def step(self, gradient):
            for name, value in functions(self.critic).items():
                wanted[name] = 0.75 * wanted[name] + 0.25 * value.detach()
            super().step(gradient)

    callbacks = [GrowCentres(count=1)] * grows
    trainer = Watched(env, policy, "exact", critic=critic, target_rate=0.25, callbacks=callbacks)
    trainer.fit(3)
    for name, value in functions(trainer._target).items():
        close(value, wanted[name], 1e-7)
    assert len(policy.centres) == 3 + 3 * grows


@pytest.mark.parametrize("sampling", ["uniform", "occupancy", "prioritised"])
def test_the_critic_minimises_the_weighted_error(control, sampling):
    seen = {}

    class Watched(DCQRAC):
        def critic_targets(self, played, counted, weights):
            seen.update(played=played, target=copy.deepcopy(self._target))
            return super().critic_targets(played, counted, weights)

    policy = random_policy("gaussian", control)
    trainer = Watched(control, policy, "exact", sampling=sampling, trace=0, rollouts=50, lr=0)
    trainer.critic.penalty, trainer.shrink = 0, 1
    trainer.fit(2)
    played, target = seen["played"], seen["target"]
    states, actions, following, rewards, steps = (
        getattr(played, name).flatten()
        for name in ("states", "actions", "next_states", "rewards", "steps")
    )
    assert len(states) == 2 * 50 * 3
    with torch.no_grad():
        goals = rewards + 0.9 * target(following, target.policy.expected_action(following))
        errors = (goals - target(states, actions)).abs()
        weights = {
            "uniform": torch.ones_like(goals),
            "occupancy": 0.9 ** steps.double(),
            "prioritised": (errors + 0.01 * errors.mean()) ** 0.6,
        }[sampling]
        residuals = goals - trainer.critic(states, actions)
        features = trainer.critic.features(states, actions).dense()
    close((weights * residuals) @ features, torch.zeros(8), 1e-8)  # the normal equations


@pytest.mark.parametrize("sampling", ["uniform", "occupancy", "prioritised"])
def test_each_sampling_learns_and_runs_without_a_table(control, sampling):
    options = {"sampling": sampling, "target_rate": 0.3}
    assert DCQRAC(control, None, "mc", rollouts=100, **options).fit(20).value > 1.3
    env = make_env("Pendulum-v1", horizon=10)
    policy = make_policy("gaussian", env, centres=4)
    DCQRAC(env, policy, "mc", rollouts=2, steps=10, **options).fit(2)
    assert policy.weights.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_rate": 0}, "target_rate must be"),
        ({"target_rate": 0.5, "targets": "monte-carlo"}, "only bootstrapped"),
        ({"sampling": "newest"}, "choose from aged"),
        ({"sampling": "uniform", "ageing": 0.9}, "leave out ageing"),
    ],
)
def test_bad_options_are_refused(control, options, message):
    with refused(message):
        DCQRAC(control, **options)
