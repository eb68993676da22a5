"""Circuits, Gram matrices and amplitude estimation."""

import os
import statistics
import time

import numpy as np

from works import timed

ANGLES = np.random.default_rng(0).uniform(0, np.pi, (96, 4, 2))
POINTS = np.random.default_rng(0).uniform(0, np.pi, (200, 8))


def state_control(h, cx, ry):
    """Apply the paper's circuit. Step t uses wires 5t to 5t + 4, for state, action and reward."""
    h(0)
    h(1)
    for first in (0, 5, 10):
        state = [first, first + 1]
        for value in range(4):
            for bit in range(2):
                ry((value, bit), first + 2 + bit, state, [value >> 1, value & 1])
        ry(np.pi, first + 4, state, [0, 0])
        for bit in range(2 * (first < 10)):
            cx(first + bit, first + 5 + bit)
            ry(np.pi / 2, first + 5 + bit, [first + 2 + bit], [1])


def circuit_ours():
    import torch

    from qrkhs.circuits import probabilities
    from qrkhs.circuits.policies import kronecker_circuit
    from qrkhs.envs import make_env

    oracles = make_env("state-control").circuits()

    def work():
        circuit = oracles.trajectory(kronecker_circuit(torch.tensor(ANGLES)), 3, rewards=True)
        return probabilities(circuit, "reward0", "reward1", "reward2")

    seconds, probs = timed(work)
    return {"seconds": seconds, "answer": probs.flatten().tolist()}


def circuit_lightning():
    import pennylane as qml

    @qml.qnode(qml.device("lightning.qubit", wires=15, c_dtype=np.complex64), diff_method=None)
    def work():
        def ry(angle, wire, controls, bits):
            angle = ANGLES[:, angle[0], angle[1]] if isinstance(angle, tuple) else angle
            qml.ctrl(qml.RY(angle, wire), controls, bits)

        state_control(qml.Hadamard, lambda control, wire: qml.CNOT([control, wire]), ry)
        return qml.probs([4, 9, 14])

    seconds, probs = timed(work, 7)
    return {"seconds": seconds, "answer": probs.flatten().tolist()}


def circuit_aer():
    from qiskit import QuantumCircuit, transpile
    from qiskit.circuit import ParameterVector
    from qiskit.circuit.library import RYGate
    from qiskit_aer import AerSimulator

    circuit, angles = QuantumCircuit(15), ParameterVector("angles", 8)

    def ry(angle, wire, controls, bits):
        angle = angles[2 * angle[0] + angle[1]] if isinstance(angle, tuple) else angle
        zeros = [control for control, bit in zip(controls, bits, strict=True) if not bit]
        for step in range(3):
            if step == 1:
                circuit.append(
                    RYGate(angle).control(len(controls), annotated=True), [*controls, wire]
                )
            elif zeros:
                circuit.x(zeros)

    state_control(circuit.h, circuit.cx, ry)
    circuit.save_probabilities([14, 9, 4])
    threads = int(os.environ["OMP_NUM_THREADS"])
    simulator = AerSimulator(method="statevector", precision="single", max_parallel_threads=threads)
    compiled = transpile(circuit, simulator)
    binds = [dict(zip(angles, ANGLES.reshape(96, 8).T.tolist(), strict=True))]
    seconds, result = timed(lambda: simulator.run(compiled, parameter_binds=binds).result(), 5)
    probs = np.array([result.data(i)["probabilities"] for i in range(96)])
    return {"seconds": seconds, "answer": probs.flatten().tolist()}


def gram_ours():
    """Time a Gram matrix in complex128. The encoding is R_Y gates, a CNOT chain and R_Z gates."""
    import itertools

    import torch

    from qrkhs.circuits import Circuit
    from qrkhs.modules import CircuitKernel

    def encoding(x):
        circuit = Circuit(q=8)
        for i, wire in enumerate(circuit["q"]):
            circuit = circuit.ry(wire, x[..., i])
        for control, wire in itertools.pairwise(circuit["q"]):
            circuit = circuit.x(wire, when={control: 1})
        for i, wire in enumerate(circuit["q"]):
            circuit = circuit.rz(wire, x[..., i])
        return circuit

    kernel, points = CircuitKernel(encoding), torch.tensor(POINTS)
    seconds, matrix = timed(lambda: kernel(points).to_dense(), 41)
    return {"seconds": seconds, "answer": matrix[:5].flatten().tolist()}


def gram_pennylane():
    import pennylane as qml

    @qml.qnode(qml.device("default.qubit", wires=8), diff_method=None)
    def states():
        for i in range(8):
            qml.RY(POINTS[:, i], i)
        for i in range(7):
            qml.CNOT([i, i + 1])
        for i in range(8):
            qml.RZ(POINTS[:, i], i)
        return qml.state()

    def work():
        vectors = states()
        return np.abs(vectors @ vectors.conj().T) ** 2

    seconds, matrix = timed(work, 41)
    return {"seconds": seconds, "answer": matrix[:5].flatten().tolist()}


def over_seeds(estimate, seeds):
    """Time single estimates of p = 0.2, to an error ε = 1e-4 at δ = 0.05."""
    estimate(seeds)
    times, queries = [], []
    for seed in range(seeds):
        start = time.perf_counter()
        queries.append(estimate(seed))
        times.append(time.perf_counter() - start)
    return {"seconds": statistics.median(times), "queries": int(statistics.median(queries))}


def iae_ours():
    import torch

    from qrkhs.estimators import IterativeAE
    from qrkhs.oracles import FiniteOracle

    def estimate(seed):
        oracle, generator = FiniteOracle([0.8, 0.2], [0, 1]), torch.Generator().manual_seed(seed)
        return IterativeAE().estimate(oracle, epsilon=1e-4, generator=generator).queries

    return over_seeds(estimate, 101)


def iae_qiskit():
    from qiskit import QuantumCircuit
    from qiskit.primitives import StatevectorSampler
    from qiskit_algorithms import EstimationProblem, IterativeAmplitudeEstimation

    def estimate(seed):
        prepare = QuantumCircuit(1)
        prepare.ry(2 * np.arcsin(0.2**0.5), 0)
        sampler = StatevectorSampler(default_shots=100, seed=np.random.default_rng(seed))
        result = IterativeAmplitudeEstimation(1e-4, 0.05, sampler=sampler).estimate(
            EstimationProblem(prepare, [0])
        )
        return sum(100 * (2 * rounds + 1) for rounds in result.powers[1:])  # in oracle calls

    return over_seeds(estimate, 11)
