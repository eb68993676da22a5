"""A new algorithm in one short subclass: REINFORCE with an entropy bonus that decays.

Run it with `python examples/custom_trainer.py`, or with any flags of the train command:

    python -m qrkhs.train --algo examples.custom_trainer.EntropyReinforce --algo-options.bonus 0.2
"""

import torch

from qrkhs.oracles import ReinforceOracle
from qrkhs.trainers import Trainer


class EntropyReinforce(Trainer):
    """Gradient ascent on V + bonus·H, where H is the policy's entropy.

    The gradient of H is computed classically, so only ∇V costs queries.
    """

    def __init__(self, env, policy=None, *, bonus: float = 0.5, **options):
        super().__init__(env, policy, **options)
        self.bonus = bonus

    def gradient_oracle(self):
        return ReinforceOracle(self.env, self.policy)

    def training_step(self):
        gradient = self.estimate(self.gradient_oracle()).value
        entropy = torch.distributions.Categorical(self.policy.probabilities()).entropy().mean()
        slopes = torch.autograd.grad(entropy, self.policy.trainable())
        weight = self.bonus * 0.95**self.iteration
        self.step(gradient + weight * torch.cat([slope.flatten() for slope in slopes]))
        self.log("policy/entropy", entropy)


if __name__ == "__main__":
    result = EntropyReinforce("state-control", "softmax", estimator="qwindowed").fit(100)
    print(f"value {result.value:.4f} of {result.optimal_value:.4f}, {result.queries:,} queries")
