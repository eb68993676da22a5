"""The base of all kernels that are the fidelity of two encoded states."""

from typing import Any

import gpytorch
import torch
from torch import Generator, Tensor

from qrkhs._core.complex_vectors import paired, unpaired
from qrkhs._core.errors import choice, whole
from qrkhs._core.registry import Configurable
from qrkhs._core.sampling import binomial, seeded
from qrkhs.circuits import Circuit, statevector
from qrkhs.circuits.simulator import exact_statevector

SIMULATORS = ("circuit", "closed-form")


class QuantumKernel(Configurable, gpytorch.kernels.Kernel):
    """κ(x, x′) = |⟨φ(x)|φ(x′)⟩|². A subclass gives `encode`, and `closed_form` if it has one.

    Inputs are first mapped to (x − shift) / scale, which is the identity until `calibrate`. They
    may be complex, and `encode` then gets them so.

    Args:
        simulator: "closed-form" (float64) or "circuit" (TorchQuantum, good to about 1e-6).
        shots: estimate each entry as the share of this many overlap circuits that read zero.
            The Gram matrix stays symmetric but may lose positive definiteness.
        generator: the source of those shots; by default one with a fixed seed.
        active_dims: the coordinates of the inputs to use, as in GPyTorch; by default all.
    """

    _real_encoding = False  # whether it encodes real and imaginary parts as coordinates
    _paired_width: int | None = None  # real inputs this long stand for complex ones, in a `Basis`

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
        """The circuit that prepares |φ(x)⟩, batched over the leading axes of `x` [..., D]."""
        raise NotImplementedError

    def closed_form(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The Gram matrix [..., n, m] of `x1` [..., n, D] and `x2` [..., m, D]."""
        return self._simulated(x1, x2)

    def calibrate(self, points: Tensor) -> None:
        """Choose `shift` and `scale` so that the encoding suits `points` [n, D]."""

    def circuit(self, x: Tensor) -> Circuit:
        """The encoding circuit of raw inputs `x` [..., D]."""
        return self.encode(self._scaled(x))

    def overlap_circuit(self, x1: Tensor, x2: Tensor) -> Circuit:
        """The circuit that reads all zeros with chance κ(`x1`, `x2`); they broadcast."""
        x1, x2 = self._alike(x1, x2)
        return self.circuit(x1).then(self.circuit(x2).inverse())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """κ of `x1` [n, D] and `x2` [m, D] as [n, m], or [n] if `diag`; `params` are ignored."""
        x1, x2 = self._alike(x1, x2)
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
            gram = hits / self.shots + (gram - gram.detach())  # with the gradient of its mean
        return gram.to(x1.dtype) if x1.is_floating_point() and not gram.is_complex() else gram

    def get_extra_state(self) -> Tensor:
        return self.generator.get_state()

    def set_extra_state(self, state: Tensor) -> None:
        self.generator.set_state(state.cpu())

    def _scaled(self, x: Tensor) -> Tensor:
        if self._real_encoding:
            x = paired(x)
        elif not x.is_complex() and x.shape[-1] == self._paired_width:
            x = unpaired(x)
        # A complex shift is kept as [D, 2], since casting a module drops imaginary parts.
        in_parts = self.shift.shape == (x.shape[-1], 2)
        shift = unpaired(self.shift)[:, 0] if in_parts else self.shift
        return (x.to(torch.complex128 if x.is_complex() else torch.float64) - shift) / self.scale

    def _alike(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        """Two inputs, both complex if either is."""
        if x1.is_complex() == x2.is_complex():
            return x1, x2
        first, second = (
            unpaired(x) if x.shape[-1] == self._paired_width else x.to(torch.complex128)
            for x in (x1, x2)
        )
        return first, second

    def __setattr__(self, name: str, value: Any) -> None:
        if (
            name == "shift"
            and isinstance(value, Tensor)
            and value.is_complex()
            and value.dim() == 1
        ):
            value = paired(value[:, None])
        super().__setattr__(name, value)

    def _simulated(self, x1: Tensor, x2: Tensor) -> Tensor:
        run = statevector if self.simulator == "circuit" else exact_statevector
        left = run(self.encode(x1)).expand(*x1.shape[:-1], -1)
        right = left if x1 is x2 else run(self.encode(x2)).expand(*x2.shape[:-1], -1)
        overlaps = left @ right.mH
        return (overlaps.real**2 + overlaps.imag**2).double()


def spread(values: Tensor) -> Tensor:
    """Ranges or deviations as divisors: a constant coordinate gets 1."""
    return torch.where(values > 1e-12 * values.max(), values, 1)
