"""A fast closed form of the re-uploading circuit, with per-state derivatives.

The trainable gates do not depend on the state, so each layer of them is fused into one matrix
[2ⁿ, 2ⁿ]. Between layers the amplitudes are kept in the X basis, where the encoding is diagonal. For
a whole batch, a layer then costs one matrix product and one elementwise phase.
"""

import math

import torch
from torch import Tensor, nn

from qrkhs._core.autodiff import is_tracked
from qrkhs.circuits.reuploading import ring
from qrkhs.modules.vectors import identical


class FusedCircuit(nn.Module):
    """Computes the output of `reuploading_circuit` on n `qubits`, from the same arguments.

    Attributes:
        signs: the eigenvalue of Z on each qubit in each basis state, [n, 2ⁿ].
        flips: the index of each basis state with each qubit flipped, [n, 2ⁿ].
        entangler: the ring of CZ gates followed by the change to the X basis, [2ⁿ, 2ⁿ].
    """

    signs: Tensor
    flips: Tensor
    entangler: Tensor

    def __init__(self, qubits: int) -> None:
        super().__init__()
        strings, masks = torch.arange(2**qubits), 2 ** torch.arange(qubits).flip(0)[:, None]
        bits = (strings & masks > 0).double()
        hadamards = (1 - 2 * (bits.T @ bits % 2)) / 2 ** (qubits / 2)
        cz_count = sum((bits[i] * bits[j] for i, j in ring(qubits)), torch.zeros(2**qubits))
        self.register_buffer("signs", 1 - 2 * bits, persistent=False)
        self.register_buffer("flips", strings ^ masks, persistent=False)
        self.register_buffer("entangler", hadamards * (1 - 2 * (cz_count % 2)), persistent=False)
        self._cached: tuple[Tensor, list[Tensor]] | None = None

    def forward(self, angles: Tensor, encodings: Tensor) -> Tensor:
        """Return the probabilities of the bit strings, [..., B, 2ⁿ].

        Args:
            angles: the trainable angles, [..., L + 1, n, 3].
            encodings: the encoding angles, [..., B, L, n].
        """
        final = self._run(self._matrices(angles), self._phases(encodings))[-1]
        return final.real.square() + final.imag.square()

    def slopes(
        self, angles: Tensor, encodings: Tensor, observables: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Differentiate Σ_k observables[b, k] · probability[b, k] for each b by the adjoint method.

        The derivative for a gate exp(−iθG/2) is Im⟨λ|G|ψ⟩. Here ψ is the state at the gate, and λ
        is the observable times the final state, propagated back to the gate. We compute this just
        before each layer's rotations, for G = X, Y and Z on each qubit. The derivatives for all
        gates are linear combinations of those three.

        Returns:
            The derivatives for the `angles`, [B, L + 1, n, 3], and for the `encodings`, [B, L, n].
        """
        matrices, phases = self._matrices(angles), self._phases(encodings)
        *states, final = self._run(matrices, phases)
        adjoint, derivatives = observables * final.conj(), []
        for layer in reversed(range(len(matrices))):
            adjoint, state = adjoint @ matrices[layer].mT, states[layer].expand_as(adjoint)
            flipped = torch.view_as_real(adjoint[:, None] * state[:, self.flips])
            along_x = (adjoint * state).imag @ self.signs.T
            along_y, along_z = (flipped[..., 0] * self.signs).sum(-1), flipped[..., 1].sum(-1)
            derivatives.append((along_x, along_y, along_z))
            adjoint = adjoint * phases[layer - 1] if layer else adjoint
        x, y, z = (torch.stack(part[::-1], 1) for part in zip(*derivatives, strict=True))
        (cos_a, cos_b, _), (sin_a, sin_b, _) = angles.cos().unbind(-1), angles.sin().unbind(-1)
        # Commute the generators of R_Y and R_Z back through the rotations that precede them.
        by_angle = x, cos_a * y - sin_a * z, cos_b * (sin_a * y + cos_a * z) - sin_b * x
        return torch.stack(by_angle, -1), x[:, 1:]

    def _run(self, matrices: list[Tensor], phases: list[Tensor]) -> list[Tensor]:
        """Return the amplitudes before each layer's matrix, followed by the final amplitudes."""
        size = self.signs.shape[1]
        states = [matrices[0].new_full((1, size), size**-0.5)]
        for matrix, phase in zip(matrices, phases, strict=False):
            states.append(states[-1] @ matrix * phase)
        return [*states, states[-1] @ matrices[-1]]

    def _phases(self, encodings: Tensor) -> list[Tensor]:
        """Return the diagonal [..., B, 2ⁿ] of each layer's encoding in the X basis."""
        arguments = encodings.movedim(-2, 0) @ (self.signs / -2)
        return list(torch.complex(arguments.cos(), arguments.sin()).unbind())

    def _matrices(self, angles: Tensor) -> list[Tensor]:
        """Return `_fused(angles)`, cached while the angles are unchanged and need no gradient."""
        if is_tracked(angles) or is_tracked(angles.detach()):
            return self._fused(angles)
        if self._cached is None or not identical(self._cached[0], angles):
            with torch.inference_mode(False), torch.no_grad():
                self._cached = angles.detach().clone(), self._fused(angles.detach())
        return self._cached[1]

    def _fused(self, angles: Tensor) -> list[Tensor]:
        """Return each layer's matrix, transposed so that it acts on rows of amplitudes."""
        # Build R_Z R_Y R_X H column by column, using that R_X gives |+⟩ and |−⟩ only a phase.
        a, b, c = (angles / 2).unbind(-1)
        cos, sin = (b + math.pi / 4).cos(), (b + math.pi / 4).sin()
        magnitudes = torch.stack([cos, sin, sin, -cos], -1)
        arguments = torch.stack([-a - c, a - c, c - a, a + c], -1)
        entries = torch.complex(magnitudes * arguments.cos(), magnitudes * arguments.sin())
        layers, *others = entries.unflatten(-1, (2, 2)).unbind(-3)
        for gate in others:
            joint = layers[..., :, None, :, None] * gate[..., None, :, None, :]
            layers = joint.flatten(-4, -3).flatten(-2)
        *early, last = layers.mT.unbind(-3)
        entangler = self.entangler.T.to(layers.dtype)
        return [*(layer @ entangler for layer in early), last]
