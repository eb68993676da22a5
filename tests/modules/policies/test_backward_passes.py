"""Whatever one plain `backward()` differentiates gets that gradient wherever we need one."""

import itertools
import math
import threading

import gpytorch
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from qrkhs._core.errors import InputWarning
from qrkhs.modules import Critic, DeterministicPolicy, Policy, make_critic, make_policy, prune
from qrkhs.modules.critics.base import autograd_action_gradient
from qrkhs.modules.policies.stand_ins import copy_module
from qrkhs.oracles import ValueOracle
from qrkhs.trainers import CQRAC, CQRNAC, DCQRAC, NumericalGradient, Reinforce
from tests.support import close, randn, seeded

pytestmark = pytest.mark.filterwarnings("error::qrkhs._core.errors.InputWarning")


class Once(torch.autograd.Function):
    """A sine whose backward pass has no derivative, takes no batches, and destroys its state."""

    @staticmethod
    def forward(context, x):
        context.slope = x.detach().cos().numpy()
        return x.sin()

    @staticmethod
    def backward(context, upstream):
        context.slope *= upstream.detach().numpy()
        return torch.tensor(context.slope)


class Sine(nn.Module):
    """x + sin(w x), as a layer that is awkward in some `way`. They all have the same gradient."""

    def __init__(self, way, width):
        super().__init__()
        self.way, self.w = way, nn.Parameter(torch.linspace(0.5, 1.5, width))
        self.references, weight = {"w": self.w}, self.w
        self.closure = (lambda: weight) if way == "closure" else None

    def forward(self, x):
        if self.way == "one state":
            assert x.dim() == 1
        if self.way == "checkpoint":
            return x + checkpoint(lambda x: (self.w * x).sin(), x, use_reentrant=True)
        w = self.references["w"] if self.way == "reference" else self.w
        w = self.closure() if self.closure else w
        return x + (Once.apply if self.way == "once" else torch.sin)(w * x)


def network(way, outputs=4, width=1):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(2, width), Sine(way, width), nn.Linear(width, outputs))


def flat(module):
    return torch.cat([parameter.detach().flatten() for parameter in module.parameters()])


WAYS = ["once", "reference", "closure", "one state", "checkpoint"]
quiet_checkpoints = pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")


@quiet_checkpoints
@pytest.mark.parametrize(
    ("kind", "way"),
    [
        *itertools.product([Reinforce, CQRAC, DCQRAC], ["once", "reference"]),
        *itertools.product([CQRNAC, NumericalGradient], WAYS),
    ],
)
def test_every_algorithm_trains_it_like_its_plain_twin(kind, way, control):
    def trained(way):
        trainer = kind(control, network(way, 2 if kind is DCQRAC else 4), "exact", curve_trials=0)
        trainer.fit(2)
        return [*flat(trainer.policy), trainer.metrics["gradient/true_error"]]

    close(trained(way), trained("plain"), 1e-7)


@quiet_checkpoints
@pytest.mark.parametrize("way", WAYS)
def test_values_at_other_parameters_and_shift_rules(way, control):
    def results(way):
        policy = make_policy(network(way), control)
        oracle = ValueOracle(control, policy)
        point, moved = oracle.point, oracle.point + 0.3
        values, kl = oracle.values(moved[None]), policy.divergence(torch.arange(4), point, moved)
        policy.trainable()[2].data += 1  # the oracle must not follow
        slopes = oracle._shifted_returns._rule.slope_along(moved)
        return torch.cat([values, kl, slopes.flatten(), oracle.mean()])

    close(results(way), results("plain"), 1e-6)


def test_a_simulator_that_cannot_be_copied_is_shared(control):
    policy = make_policy(network("plain"), control)
    policy.network[1].simulator = threading.Lock()
    copied = copy_module(make_critic("compatible", control, policy)).policy
    assert copied.network[1].simulator is policy.network[1].simulator
    table = copied.probabilities()
    policy.network[1].w.data += 1
    close(copied.probabilities(), table)


def test_pruning(control):
    def pruned(way):
        module = network(way)
        module[2].requires_grad_(False)
        policy = make_policy(module, control)
        table, mask = policy.probabilities(), prune(policy, seeded(0), tolerance=0.01)
        close(policy.probabilities(), table)
        return mask.tolist()

    expected = pruned("plain")
    assert pruned("once") == expected
    assert not expected[3]
    with pytest.warns(InputWarning, match="1.w is not pruned"):
        assert pruned("reference") == [*expected[:3], True]


def test_a_covariance_a_kernel_and_a_critic(control):
    def results(way):
        class Warped(gpytorch.kernels.Kernel):
            def __init__(self):
                super().__init__()
                self.warp = network(way, 2)

            def forward(self, x, y, **_):
                return (-(self.warp(x)[:, None] - self.warp(y)).square().sum(-1)).exp()

        class Deep(Critic):
            def features(self, states, actions):
                return self.network(actions)

        sigma = nn.Sequential(network(way, 2), nn.Softplus())
        policy = make_policy("gaussian", control, kernel=Warped(), learn_kernel=True, sigma=sigma)
        policy.weights.data = randn(4, 2)
        critic, states = Deep(control, policy, feature_steps=2), control.spaces.states
        critic.network = network(way).double()
        critic.fit(states, randn(4, 2), randn(4), torch.ones(4))
        slopes = autograd_action_gradient(critic, states, critic.advantage)
        return torch.cat([policy.all_scores().dense().flatten(), slopes.flatten()])

    close(results("once"), results("plain"), 1e-7)


def test_sparse_gradients(control):
    class Table(nn.Embedding):
        def forward(self, states):
            return super().forward((states @ states.new_tensor([2, 1])).long())

    sparse, dense = (Table.from_pretrained(randn(4, 4), False, sparse=s) for s in (True, False))
    close(*(make_policy(table, control).all_scores().dense() for table in (sparse, dense)))


def assert_steps_like(module, twin, env, tolerance):
    """Compare a step of SGD with autograd's gradient through a `twin` in plain PyTorch."""
    value = env.value(twin(env.spaces.states).double().softmax(-1))
    expected = torch.cat([g.flatten() for g in torch.autograd.grad(value, [*module.parameters()])])
    before = flat(module)
    Reinforce(env, module, "exact", optimizer="sgd", lr=1.0, curve_trials=0).fit(1)
    assert expected.abs().min() > 10 * tolerance
    close(flat(module) - before, expected, tolerance)


def around(layer):
    """Put a one-qubit `layer` between linear ones, and return also its closed form cos(x + θ)."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, last = nn.Linear(2, 1), nn.Linear(1, 4)
    (angle,) = layer.parameters()
    angle.data.fill_(0.7)
    return nn.Sequential(first, layer, last), lambda s: last((first(s.float()) + angle).cos())


def pennylane_layer(method, shots=None):
    qml = pytest.importorskip("pennylane")

    options = {"aux_wire": 1} if method == "hadamard" else {}

    @qml.set_shots(shots=shots)
    @qml.qnode(qml.device("default.qubit", seed=0), diff_method=method, gradient_kwargs=options)
    def circuit(inputs, angle):
        qml.RY(inputs[..., 0], 0)
        qml.RY(angle, 0)
        return [qml.expval(qml.Z(0))]

    return qml.qnn.TorchLayer(circuit, {"angle": 1})


@pytest.mark.parametrize(
    "method", ["backprop", "parameter-shift", "adjoint", "finite-diff", "hadamard"]
)
def test_pennylane(method, control):
    assert_steps_like(*around(pennylane_layer(method)), control, 1e-6)


def test_pennylane_spsa_is_exact_for_one_angle(control):
    layer = pennylane_layer("spsa")
    policy = make_policy(nn.Sequential(layer, nn.ZeroPad1d((0, 3))), control)
    (angle,) = policy.trainable()
    logits = nn.functional.pad((1 + angle).cos()[None], (0, 3))
    (expected,) = torch.autograd.grad(logits.log_softmax(0)[0], angle)
    close(policy.scores(torch.tensor([3]), torch.tensor([0])).dense()[0, 0], expected, 1e-6)


def test_pennylane_with_shots_gets_its_gradient_and_a_warning(control):
    shots, layer = 10_000, pennylane_layer("parameter-shift", shots=10_000)
    layer.angle.data.fill_(0.7)
    with pytest.warns(InputWarning, match="random"):
        policy = DeterministicPolicy(control, nn.Sequential(layer, nn.ZeroPad1d((0, 1))))
    slope = policy.pullback(torch.tensor([3]), torch.tensor([[1.0, 0.0]])).dense()
    # Half the difference of two means of ±1 has a variance of at most 1 / (2 shots).
    close(slope, [[-math.sin(1.7)]], 4 / math.sqrt(2 * shots))


def qiskit_layer(kind, input_gradients=True):
    networks = pytest.importorskip("qiskit_machine_learning.neural_networks")
    from qiskit.circuit import Parameter, QuantumCircuit
    from qiskit_machine_learning.connectors import TorchConnector

    x, angle, circuit = Parameter("x"), Parameter("angle"), QuantumCircuit(1)
    circuit.ry(x, 0)
    circuit.ry(angle, 0)
    options = {"default_precision": 0} if kind == "EstimatorQNN" else {}
    options |= {"input_params": [x], "weight_params": [angle], "input_gradients": input_gradients}
    return TorchConnector(getattr(networks, kind)(circuit=circuit, **options), [0.7])


def test_qiskits_estimator(control):
    assert_steps_like(*around(qiskit_layer("EstimatorQNN")), control, 1e-6)


def test_qiskits_float32_in_a_subclass(control):
    class Hybrid(Policy):
        def forward(self, states):
            return self.layers(states).softmax(-1)

    policy = Hybrid(control)
    policy.layers, twin = around(qiskit_layer("EstimatorQNN"))
    assert_steps_like(policy, twin, control, 1e-6)


def test_qiskit_without_input_gradients_cuts_the_graph(control):
    with pytest.warns(InputWarning, match=r"network\.0\.weight .* input_gradients=True"):
        make_policy(around(qiskit_layer("EstimatorQNN", False))[0], control)


def test_qiskits_sampler_gives_probabilities(control):
    module = nn.Sequential(nn.Linear(2, 1), qiskit_layer("SamplerQNN"), nn.ZeroPad1d(1))
    module[0].load_state_dict({"weight": torch.tensor([[0.3, 0.5]]), "bias": torch.zeros(1)})
    with pytest.warns(InputWarning) as caught:
        make_policy(module, control)
    assert any("gives probabilities" in str(warning.message) for warning in caught)
