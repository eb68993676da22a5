"""A bandit in a module of its own, which a worker can import."""

import gymnasium

PAYING = 1


class Levers(gymnasium.Env):
    """Of three arms, the one `paying` gives 1. By default the module's `PAYING` says which."""

    observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(3)

    def __init__(self, paying=None):
        self.paying = PAYING if paying is None else paying

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(action == self.paying), True, False, {}
