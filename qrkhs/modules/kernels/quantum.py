"""The base class of quantum kernels, which are the fidelity of two encoded states."""

from typing import Any

import gpytorch
import torch
from torch import Generator, Tensor

from qrkhs._core.complex_vectors import paired, unpaired
from qrkhs._core.constructor_args import Configurable
from qrkhs._core.errors import choice, whole
from qrkhs._core.sampling import binomial, seeded
from qrkhs.circuits import Circuit, statevector
from qrkhs.circuits.simulator import exact_statevector

SIMULATORS = ("circuit", "closed-form")


class QuantumKernel(Configurable, gpytorch.kernels.Kernel):
    """A quantum kernel: the fidelity of the states that an encoding circuit prepares.

        κ(x, x′) = |⟨φ(x)|φ(x′)⟩|²

    A subclass implements `encode`, and also `closed_form` if κ has a formula. Both receive inputs
    that have been mapped to (x − shift) / scale, which is the identity until `calibrate` is called.
    Complex inputs reach them as complex tensors.

    Args:
        simulator: "closed-form" (float64) or "circuit" (TorchQuantum, accurate to about 1e-6).
        shots: if given, each entry is estimated from this many runs of the overlap circuit, as the
            fraction that measure all zeros. The Gram matrix stays symmetric, but may no longer be
            positive definite.
        generator: the source of randomness for the shots; by default it has a fixed seed.
        active_dims: the input coordinates to use, as in GPyTorch; by default all of them.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 2.2 and Table 2, which follow
        Schuld, "Supervised quantum machine learning models are kernel methods", arXiv:2101.11020.
    """

    _real_encoding = False  # True if real and imaginary parts are encoded as separate coordinates
    _paired_width: int | None = None  # set by `Basis`: real inputs this long hold complex vectors

    shift: Tensor
    scale: Tensor

    def __init__(
        self,
        simulator: str = "closed-form",
        shots: int | None = None,
        generator: Generator | None = None,
        active_dims: Any = None,
    ) -> None:
        gpytorch.kernels.Kernel.__init__(self, active_dims=active_dims)
        self.simulator = choice("simulator", simulator, SIMULATORS)
        self.shots = None if shots is None else whole("shots", shots)
        self.generator = generator or seeded("shots")
        self.register_buffer("shift", torch.tensor(0.0, dtype=torch.float64))
        self.register_buffer("scale", torch.tensor(1.0, dtype=torch.float64))

    def encode(self, x: Tensor) -> Circuit:
        """Return the circuit that prepares |φ(x)⟩, batched over the first axes of `x` [..., D]."""
        raise NotImplementedError

    def closed_form(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Return the Gram matrix [..., n, m] of scaled inputs `x1` [..., n, D], `x2` [..., m, D].

        By default it is computed from the statevectors of `encode`.
        """
        return self._simulated(x1, x2)

    def calibrate(self, points: Tensor) -> None:
        """Set `shift` and `scale` so that the encoding suits inputs like `points` [n, D]."""

    def circuit(self, x: Tensor) -> Circuit:
        """Return the encoding circuit for unscaled inputs `x` [..., D]."""
        return self.encode(self._scaled(x))

    def overlap_circuit(self, x1: Tensor, x2: Tensor) -> Circuit:
        """Return the circuit that measures all zeros with probability κ(`x1`, `x2`).

        It encodes `x1` and then undoes the encoding of `x2` (the paper's Section 4.1,
        Equation 41). The leading axes of the two inputs broadcast.
        """
        x1, x2 = self.__promoted(x1, x2)
        return self.circuit(x1).then(self.circuit(x2).inverse())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Return the Gram matrix [n, m] of `x1` [n, D] and `x2` [m, D].

        With `diag`, return only its diagonal [n]. GPyTorch's other `params` are ignored.
        """
        x1, x2 = self.__promoted(x1, x2)
        evaluate = self._simulated if self.simulator == "circuit" else self.closed_form
        left = self._scaled(x1)
        right = left if x1 is x2 else self._scaled(x2)
        if diag:
            gram = evaluate(left[..., None, :], right[..., None, :])[..., 0, 0]
        else:
            gram = evaluate(left, right)
        if self.shots is not None:
            hits = binomial(torch.tensor(self.shots), gram.detach(), self.generator)
            if not diag and x1.shape == x2.shape and torch.equal(x1, x2):
                hits = hits.triu() + hits.triu(1).mT
            gram = hits / self.shots + (gram - gram.detach())  # keeps the exact kernel's gradient
        return gram.to(x1.dtype) if x1.is_floating_point() and not gram.is_complex() else gram

    def get_extra_state(self) -> Tensor:
        return self.generator.get_state()

    def set_extra_state(self, state: Tensor) -> None:
        self.generator.set_state(state.cpu())

    def _scaled(self, x: Tensor) -> Tensor:
        """Return (x − shift) / scale in double precision, real or complex as the encoding needs."""
        if self._real_encoding:
            x = paired(x)
        elif not x.is_complex() and x.shape[-1] == self._paired_width:
            x = unpaired(x)
        complex_shift = self.shift.shape == (x.shape[-1], 2)
        shift = unpaired(self.shift)[:, 0] if complex_shift else self.shift
        return (x.to(torch.complex128 if x.is_complex() else torch.float64) - shift) / self.scale

    def __promoted(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        """Return the two inputs, both as complex tensors if either of them is complex."""
        if x1.is_complex() == x2.is_complex():
            return x1, x2
        first, second = (
            unpaired(x) if x.shape[-1] == self._paired_width else x.to(torch.complex128)
            for x in (x1, x2)
        )
        return first, second

    def __setattr__(self, name: str, value: Any) -> None:
        """Store a complex shift as [D, 2], because casting a module drops imaginary parts."""
        if name == "shift" and torch.is_tensor(value) and value.is_complex() and value.dim() == 1:
            value = paired(value[:, None])
        super().__setattr__(name, value)

    def _simulated(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Return the Gram matrix, computed from the statevectors of the encoding circuits."""
        run = statevector if self.simulator == "circuit" else exact_statevector
        left = run(self.encode(x1)).expand(*x1.shape[:-1], -1)
        right = left if x1 is x2 else run(self.encode(x2)).expand(*x2.shape[:-1], -1)
        overlaps = left @ right.mH
        return (overlaps.real**2 + overlaps.imag**2).double()


def safe_divisor(values: Tensor) -> Tensor:
    """Return ranges or standard deviations, with 1 in place of those that are practically zero."""
    return torch.where(values > 1e-12 * values.max(), values, 1)
