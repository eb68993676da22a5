"""The re-uploading circuit in closed form, and its derivatives state by state.

The trained gates do not depend on the state, so a layer of them is one matrix [N, N], with N = 2ⁿ.
Between layers the amplitudes are kept in the X basis, where the encoding is diagonal. A layer is
then one matrix product and one phase for each amplitude, over the whole batch.
"""

import math

import torch
from torch import Tensor, nn

from qrkhs._core.autodiff import is_followed
from qrkhs.circuits.reuploading import ring


class FusedCircuit(nn.Module):
    """`reuploading_circuit` on that many `qubits`, with `angles` and `encodings` as there.

    Attributes:
        signs: the eigenvalue of Z on each qubit in each basis state, [n, N].
    """

    signs: Tensor
    flips: Tensor
    entangler: Tensor

    def __init__(self, qubits: int) -> None:
        super().__init__()
        strings, masks = torch.arange(2**qubits), 2 ** torch.arange(qubits).flip(0)[:, None]
        bits = (strings & masks > 0).double()
        hadamards = (1 - 2 * (bits.T @ bits % 2)) / 2 ** (qubits / 2)
        joined = sum((bits[i] * bits[j] for i, j in ring(qubits)), torch.zeros(2**qubits))
        self.register_buffer("signs", 1 - 2 * bits, persistent=False)
        self.register_buffer("flips", strings ^ masks, persistent=False)
        self.register_buffer("entangler", hadamards * (1 - 2 * (joined % 2)), persistent=False)
        self._cached: tuple[Tensor, list[Tensor]] | None = None

    def forward(self, angles: Tensor, encodings: Tensor) -> Tensor:
        """The chances [..., B, N] for `angles` [..., L + 1, n, 3], `encodings` [..., B, L, n]."""
        final = self._run(self._matrices(angles), self._phases(encodings))[-1]
        return final.real.square() + final.imag.square()

    def slopes(
        self, angles: Tensor, encodings: Tensor, observables: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For each b, the derivatives of Σ_k observables[b, k] · chance[b, k]; the adjoint method.

        A gate exp(−iθG/2) has the derivative Im⟨λ|G|ψ⟩, where ψ is the state and λ is the
        observable times the final state, taken back to that place. Just before a layer's rotations
        that number is found for G = X, Y and Z on each qubit, and all others are sums of these.

        Returns:
            Those in the `angles`, [B, L + 1, n, 3], and in the `encodings`, [B, L, n].
        """
        matrices, phases = self._matrices(angles), self._phases(encodings)
        *states, final = self._run(matrices, phases)
        dual, found = observables * final.conj(), []
        for layer in reversed(range(len(matrices))):
            dual, state = dual @ matrices[layer].mT, states[layer].expand_as(dual)
            flipped = torch.view_as_real(dual[:, None] * state[:, self.flips])
            along_x = (dual * state).imag @ self.signs.T
            found.append((along_x, (flipped[..., 0] * self.signs).sum(-1), flipped[..., 1].sum(-1)))
            dual = dual * phases[layer - 1] if layer else dual
        x, y, z = (torch.stack(part[::-1], 1) for part in zip(*found, strict=True))
        (cos_a, cos_b, _), (sin_a, sin_b, _) = angles.cos().unbind(-1), angles.sin().unbind(-1)
        # The generators of R_Y and R_Z, moved back past the rotations before them.
        by_angle = x, cos_a * y - sin_a * z, cos_b * (sin_a * y + cos_a * z) - sin_b * x
        return torch.stack(by_angle, -1), x[:, 1:]

    def _run(self, matrices: list[Tensor], phases: list[Tensor]) -> list[Tensor]:
        """The amplitudes before each matrix, and at the end."""
        size = self.signs.shape[1]
        states = [matrices[0].new_full((1, size), size**-0.5)]
        for matrix, phase in zip(matrices, phases, strict=False):
            states.append(states[-1] @ matrix * phase)
        return [*states, states[-1] @ matrices[-1]]

    def _phases(self, encodings: Tensor) -> list[Tensor]:
        turns = encodings.movedim(-2, 0) @ (self.signs / -2)
        return list(torch.complex(turns.cos(), turns.sin()).unbind())

    def _matrices(self, angles: Tensor) -> list[Tensor]:
        """Each layer's matrix, for rows of amplitudes. They are kept while the angles stay."""
        if is_followed(angles) or is_followed(angles.detach()):
            return self._fused(angles)
        old = self._cached and self._cached[0]
        alike = old is not None and (old.dtype, old.device) == (angles.dtype, angles.device)
        if not (alike and torch.equal(old, angles)):  # type: ignore[arg-type]
            with torch.inference_mode(False), torch.no_grad():
                self._cached = angles.detach().clone(), self._fused(angles.detach())
        assert self._cached is not None
        return self._cached[1]

    def _fused(self, angles: Tensor) -> list[Tensor]:
        # R_Z R_Y R_X H, column by column: R_X leaves |+⟩ and |−⟩ as they are but for a phase.
        a, b, c = (angles / 2).unbind(-1)
        cos, sin = (b + math.pi / 4).cos(), (b + math.pi / 4).sin()
        sizes = torch.stack([cos, sin, sin, -cos], -1)
        turns = torch.stack([-a - c, a - c, c - a, a + c], -1)
        gates = torch.complex(sizes * turns.cos(), sizes * turns.sin()).unflatten(-1, (2, 2))
        layers, *others = gates.unbind(-3)
        for gate in others:
            joint = layers[..., :, None, :, None] * gate[..., None, :, None, :]
            layers = joint.flatten(-4, -3).flatten(-2)
        *early, last = layers.mT.unbind(-3)
        entangler = self.entangler.T.to(layers.dtype)
        return [*(layer @ entangler for layer in early), last]
