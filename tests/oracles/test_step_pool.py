"""On a sampled environment, too, a classical query uses every step of its episode."""

import pytest
import torch

from qrkhs.envs import make_env
from qrkhs.estimators import make_estimator
from qrkhs.oracles import OuterRows
from qrkhs.oracles.step_pool import StepPool
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC
from tests.support import assert_follows, close


def test_a_sample_is_the_mean_of_an_episode_drawn_in_proportion_to_its_length(generator):
    steps = torch.tensor([[1.0], [10], [3], [5]]).double()
    pool = StepPool(OuterRows.of(steps), torch.tensor([4, 7, 4, 4]))
    close(pool.values, steps)
    drawn = make_estimator("mc").estimate(pool, 1, trials=2000, generator=generator).value[:, 0]
    close(drawn.unique(), [3, 10])
    assert_follows((drawn > 5).long(), [3, 1])


@pytest.mark.parametrize("kind", [CQRAC, DCQRAC, CQRNAC])
def test_the_actor_critics_sample_whole_rollouts(kind, generator):
    env = make_env("Pendulum-v1", horizon=6)
    oracle = kind(env, rollouts=3, steps=6, replay=1).gradient_oracle()
    means = oracle.values.view(6, 3, -1).mean(0)
    distances = torch.cdist(oracle.sample_means(1, 20, generator), means)
    close(distances.amin(1), torch.zeros(20))
