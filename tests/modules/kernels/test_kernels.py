import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats

from qrkhs.circuits import Circuit, probabilities
from qrkhs.modules import CircuitKernel, FidelityKernel, SquaredCosineKernel, make_kernel
from qrkhs.modules.kernels.registry import KERNELS, gram
from tests.support import LEVEL, close, randn, refused

POINTS = torch.tensor([[0, 0], [0.5, 1], [1, 3], [1.5, 1], [0.5, 1]], dtype=torch.float64)
QUANTUM = [name for name in KERNELS.classes if name not in ("matern", "rbf")]


@pytest.mark.parametrize("name", KERNELS.classes)
def test_contract(name):
    kernel = make_kernel(name, POINTS)
    matrix = kernel(POINTS).to_dense()
    close(matrix, matrix.T)
    close(matrix.diagonal(), [1] * 5)
    close(kernel(POINTS, diag=True), [1] * 5)
    close(gram(kernel, POINTS[:2], POINTS), matrix[:2])
    close(kernel(POINTS.expand(3, -1, -1)).to_dense()[2], matrix)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-9
    assert matrix[0, 1] < 0.999


@pytest.mark.parametrize("name", QUANTUM)
def test_circuits_equal_the_closed_form(name):
    points = POINTS if name == "delta" else randn(5, 3)
    kernel, simulated = make_kernel(name, points), make_kernel(name, points, simulator="circuit")
    expected = gram(kernel, points, points)
    close(gram(simulated, points, points), expected, 1e-5)
    overlap = probabilities(kernel.overlap_circuit(points[:, None], points))
    close(overlap.flatten(2)[..., 0], expected, 1e-5)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("delta", {}, 0),
        ("rotation", {}, np.cos(2) ** 2 * np.cos(1) ** 2),
        ("squared-cosine", {"bandwidth": 0.5}, np.cos(0.5) ** 2 * np.cos(0.25) ** 2),
        ("fidelity", {}, 0.5),
        ("power-fidelity", {"power": 3}, 0.125),
        ("rbf", {"lengthscale": 2}, np.exp(-5 / 8)),
        ("matern", {"nu": 0.5, "lengthscale": 1}, np.exp(-(5**0.5))),
    ],
)
def test_formulas(name, options, expected):
    x, y = torch.tensor([[[1, 2]], [[3, 1]]], dtype=torch.float64)
    close(gram(make_kernel(name, **options), x, y), [[expected]])


def test_a_users_encoding_and_its_gradient():
    def encoding(x):
        return Circuit(q=1).h(("q", 0)).rz(("q", 0), x[..., 0])

    x = randn(4, 1).requires_grad_()
    ours, expected = gram(CircuitKernel(encoding), x, x), ((x - x.T) / 2).cos() ** 2
    close(ours, expected, 1e-5)
    close(*(torch.autograd.grad(matrix[0].sum(), x)[0] for matrix in (ours, expected)), 1e-5)


def test_shots_are_binomial(generator):
    points = randn(40, 2)
    exact = gram(FidelityKernel(), points, points)
    noisy = gram(FidelityKernel(shots=200, generator=generator), points, points)
    assert torch.equal(noisy, noisy.T)
    usable = (exact.triu(1) - 0.5).abs() < 0.4
    statistic = (200 * (noisy - exact) ** 2 / (exact * (1 - exact)))[usable].sum()
    low, high = stats.chi2.interval(1 - LEVEL, int(usable.sum()))
    assert low < statistic < high


def test_a_plain_gp_learns_the_bandwidth():
    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, (1.5 * x).sin(), gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = SquaredCosineKernel(1.2)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))

    x = torch.linspace(-2, 2, 25)
    model = Model()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(100):
        optimizer.zero_grad()
        (-likelihood(model(*model.train_inputs), model.train_targets)).backward()
        optimizer.step()
    assert model.kernel.bandwidth.item() == pytest.approx(1.5, abs=0.05)
    assert model.eval()(torch.tensor([0.3])).mean.item() == pytest.approx(np.sin(0.45), abs=0.02)


@pytest.mark.parametrize("simulator", ["circuit", "closed-form"])
def test_a_zero_vector_has_no_amplitude_encoding(simulator):
    with refused("zero vector"):
        gram(FidelityKernel(simulator=simulator), POINTS, POINTS)
