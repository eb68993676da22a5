"""The stopping rule of maximum-likelihood amplitude estimation has no proof, so we measure it."""

import pytest

from qrkhs.estimators import MaximumLikelihoodAE
from tests.estimators.test_classical import assert_meets_epsilon, coin


@pytest.mark.parametrize(
    ("epsilon", "delta"), [(0.2, 0.05), (0.1, 0.05), (0.1, 0.005), (0.01, 0.005)]
)
@pytest.mark.parametrize("p", [0.2, 0.3, 0.45, 0.5])
def test_mlae_meets_delta_on_short_ladders_and_at_aliases(p, epsilon, delta, generator):
    assert_meets_epsilon(MaximumLikelihoodAE(), coin(p), epsilon, delta, generator, 1000)
