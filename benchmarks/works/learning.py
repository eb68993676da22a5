"""The time until the greedy policy first reaches a target mean return, for seeds 0 to 2.

It includes building and training the agent. It excludes imports and the evaluations, which use the
same 20 initial states for every agent.
"""

import statistics
import time

import gymnasium

GOALS = {"CartPole-v1": 475, "Pendulum-v1": -200}


class Watch:
    def __init__(self, env):
        self.env, self.goal = gymnasium.make(env), GOALS[env]
        self.start, self.seconds, self.steps, self.reached = time.perf_counter(), 0.0, 0, False

    def check(self, act, steps):
        self.seconds += time.perf_counter() - self.start
        total = 0.0
        for seed in range(1000, 1020):
            observation, ended = self.env.reset(seed=seed)[0], False
            while not ended:
                observation, reward, terminated, truncated, _ = self.env.step(act(observation))
                total, ended = total + reward, terminated or truncated
        self.steps, self.reached = steps, total / 20 >= self.goal
        self.start = time.perf_counter()
        return self.reached


def over_seeds(train, env):
    import torch

    torch.optim.Adam([torch.zeros(1)])  # the first optimiser imports much of PyTorch
    watches = []
    for seed in range(3):
        watches.append(Watch(env))
        train(watches[-1], seed)
    return {
        "seconds": statistics.median(watch.seconds for watch in watches),
        "steps": statistics.median(watch.steps for watch in watches),
        "unfinished": sum(not watch.reached for watch in watches),  # timed until they stopped
    }


def cqrnac(env):
    from qrkhs.trainers import CQRNAC

    def train(watch, seed):
        class Watched(CQRNAC):
            def on_iteration_end(self):
                self.should_stop = watch.check(self.policy.act, self.env_steps)

        Watched(env, estimator="mc", seed=seed).fit()

    return over_seeds(train, env)


def stable_baselines(kind, env, envs, steps, every, **settings):
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.env_util import make_vec_env

    def train(watch, seed):
        class Checker(BaseCallback):
            def _on_step(self):  # just after an update, which follows a whole rollout
                due = self.n_calls > 1 and (self.num_timesteps - envs) % every == 0
                return not (due and watch.check(act, self.num_timesteps))

        def act(observation):
            return model.predict(observation, deterministic=True)[0]

        model = kind(
            "MlpPolicy", make_vec_env(env, envs, seed), seed=seed, device="cpu", **settings
        )
        model.learn(steps, Checker())

    return over_seeds(train, env)


def ppo(env):
    """Train PPO with the settings of the RL Baselines3 Zoo."""
    from stable_baselines3 import PPO

    if env == "CartPole-v1":
        settings = {"n_steps": 32, "batch_size": 256, "gae_lambda": 0.8, "gamma": 0.98}
        settings |= {
            "learning_rate": lambda left: 1e-3 * left,
            "clip_range": lambda left: 0.2 * left,
        }
        return stable_baselines(PPO, env, 8, 100_000, 1024, n_epochs=20, **settings)
    settings = {"n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3}
    return stable_baselines(PPO, env, 4, 100_000, 4096, use_sde=True, sde_sample_freq=4, **settings)


def sac(env):
    from stable_baselines3 import SAC

    return stable_baselines(SAC, env, 1, 20_000, 400, learning_rate=1e-3)
