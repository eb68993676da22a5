"""A new actor-critic: CQRAC with an entropy bonus, for finite MDPs and sampled environments."""

from qrkhs.trainers import ActorCritic


class EntropicAC(ActorCritic):
    """Follows the gradient Σ ν(s, a) (Q̂ − V̂ − bonus·log π) ∇log π, where ν is the occupancy."""

    def __init__(self, env, policy=None, estimator=None, *, bonus: float = 0.01, **options):
        super().__init__(env, policy, estimator, **options)
        self.bonus = bonus

    def gradient_oracle(self):
        self.update_critic()
        return self.occupancy_oracle(self.term)

    def term(self, states, actions):
        surprise = -self.policy.log_prob(states, actions)
        weight = self.critic.advantage(states, actions) + self.bonus * surprise
        return self.policy.scores(states, actions).scaled(weight)


if __name__ == "__main__":
    for task in ("state-control", "CartPole-v1"):
        print(f"{task}: {EntropicAC(task).fit(30).value:.4g}")
