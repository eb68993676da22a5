"""The data re-uploading policy with 4 qubits and 5 layers, in complex128 in every library.

The `act` workloads compute both actions' probabilities in 16 states. The `gradient` workloads
differentiate a weighted sum of log-probabilities over 256 states with respect to all 94 parameters.
Our parameters are changed before each call, so that nothing can be reused from the last one.
"""

import itertools

import numpy as np

from works import timed

RANDOM = np.random.default_rng(0)
ANGLES, SCALES = RANDOM.uniform(0, np.pi, (6, 4, 3)), RANDOM.uniform(0.5, 1.5, (5, 4))
WEIGHTS = np.array([[1.5], [-0.5]])
STATES, ADVANTAGES = RANDOM.uniform(-1, 1, (256, 4)), RANDOM.normal(size=256)
ACTIONS = RANDOM.integers(2, size=256)


def our_policy():
    import torch

    from qrkhs.envs import make_env
    from qrkhs.modules import make_policy

    policy = make_policy("reuploading", make_env("CartPole-v1"))
    state = {"angles": ANGLES, "scales": SCALES, "weights": WEIGHTS}
    state |= {"shift": np.zeros(4), "unit": np.ones(4)}
    policy.load_state_dict({name: torch.tensor(array) for name, array in state.items()})
    return policy


def act_ours():
    import torch

    policy, states = our_policy(), torch.tensor(STATES[:16])
    with torch.no_grad():
        seconds, probs = timed(lambda: policy(states), 201)
    return {"seconds": seconds, "answer": probs.flatten().tolist()}


def gradient_ours():
    import torch

    policy = our_policy()
    states, actions, advantages = map(torch.tensor, (STATES, ACTIONS, ADVANTAGES))
    nudges = itertools.cycle((1e-15, -1e-15))

    def work():
        policy.angles.data += next(nudges)  # so that the layers are fused again
        return policy.scores(states, actions).combine(advantages)

    seconds, gradient = timed(work, 101)
    return {"seconds": seconds, "answer": gradient.tolist()}


def parity(device, **options):
    """Return a circuit that computes ⟨ZZZZ⟩ for a batch of states."""
    import pennylane as qml

    @qml.qnode(qml.device(device, wires=4), **options)
    def circuit(angles, scales, states):
        for layer in range(6):
            for i in range(4):
                for axis, gate in enumerate((qml.RX, qml.RY, qml.RZ)):
                    gate(angles[layer, i, axis], i)
            if layer < 5:
                for i in range(4):
                    qml.CZ([i, (i + 1) % 4])
                for i in range(4):
                    qml.RX(scales[layer, i] * states[:, i], i)
        return qml.expval(qml.Z(0) @ qml.Z(1) @ qml.Z(2) @ qml.Z(3))

    return circuit


def act_pennylane(device):
    from scipy.special import softmax

    circuit = parity(device, diff_method=None)
    seconds, probs = timed(
        lambda: softmax(circuit(ANGLES, SCALES, STATES[:16])[:, None] * WEIGHTS.T, 1)
    )
    return {"seconds": seconds, "answer": probs.flatten().tolist()}


def gradient_pennylane(device, interface, method):
    import pennylane as qml
    import torch

    circuit = parity(device, interface=interface, diff_method=method)
    array = torch.tensor if interface == "torch" else np.array
    states, signs, advantages = map(array, (STATES, 1.0 - 2 * ACTIONS, ADVANTAGES))

    def objective(angles, scales, weights):
        margins = signs * circuit(angles, scales, states) * (weights[0, 0] - weights[1, 0])
        return -qml.math.sum(advantages * qml.math.log(1 + qml.math.exp(-margins)))

    def work():
        make = torch.tensor if interface == "torch" else qml.numpy.array
        point = [make(part, requires_grad=True) for part in (ANGLES, SCALES, WEIGHTS)]
        if interface == "torch":
            return torch.autograd.grad(objective(*point), point)
        return qml.grad(objective)(*point)

    seconds, parts = timed(work, 15 if method == "backprop" else 1)
    return {"seconds": seconds, "answer": [x for part in parts for x in part.flatten().tolist()]}
