"""Invariants over random problems."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from qrkhs.estimators import make_estimator
from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.modules import make_kernel
from qrkhs.modules.kernels.registry import KERNELS, gram
from qrkhs.trainers import CQRAC, CQRNAC, Reinforce
from tests.support import POLICY_NAMES, close, randn, random_mdp, random_policy, seeded

seeds = st.integers(0, 1000)
mdps = st.builds(
    random_mdp, seeds, st.integers(1, 5), st.integers(1, 5), st.integers(1, 5), st.floats(0.01, 1)
)
policies = st.sampled_from(POLICY_NAMES)
sizes = st.sampled_from([0, 0.5, 30, 1000])


@given(mdps, policies, seeds, sizes)
def test_policies_are_distributions_with_scores_of_mean_zero(env, name, seed, size):
    policy = random_policy(name, env, seed, size)
    table = policy.probabilities().detach()
    assert table.min() >= 0
    close(table.sum(1), [1] * env.n_states)
    close(env.occupancy(table).sum(), env.discounts().sum())
    assert env.value(table) <= env.optimal_value() + 1e-12
    close(policy.all_scores().combine(table.flatten()).abs().max(), 0, 1e-6)


@given(
    st.sampled_from(list(KERNELS.classes)),
    seeds,
    st.integers(1, 12),
    st.integers(1, 4),
    st.sampled_from([1e-6, 1, 1e6]),
)
def test_gram_matrices_are_positive_semi_definite(name, seed, count, dim, scale):
    points = scale * randn(count, dim, seed=seed).repeat(2, 1)
    matrix = gram(make_kernel(name, points), points, points)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-9
    close(matrix, matrix.T)


@settings(max_examples=80)
@given(
    mdps,
    policies,
    sizes,
    st.sampled_from([Reinforce, CQRAC, CQRNAC]),
    st.sampled_from(list(ESTIMATORS.classes)[:-3]),
    seeds,
)
def test_nothing_is_nan(env, name, size, kind, estimator, seed):
    trainer = kind(env, random_policy(name, env, seed, size), estimator, queries=10**5, seed=seed)
    found = make_estimator(estimator).estimate(
        trainer.gradient_oracle(), 10**5, generator=seeded(seed)
    )
    assert found.value.isfinite().all()
    assert found.queries <= 10**5
    trainer.fit(2)
    assert torch.tensor([float(value) for value in trainer.metrics.values()]).isfinite().all()
