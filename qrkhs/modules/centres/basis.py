"""A kernel with centres: the features behind every representer formula."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core import limits
from qrkhs._core.complex_vectors import as_numbers, times_i, unpaired
from qrkhs._core.errors import InputError, whole
from qrkhs._core.rows import OuterRows
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.centres.coverage import Room, discrete_centres, lattice
from qrkhs.modules.centres.provenance import Origin
from qrkhs.modules.kernels.delta import DeltaKernel
from qrkhs.modules.kernels.quantum import QuantumKernel, spread
from qrkhs.modules.kernels.registry import KERNELS, Kernel, gram, kernel_recipe, make_kernel
from qrkhs.modules.kernels.validation import check_fit
from qrkhs.modules.vectors import real_states

_DISTANCES_AT_ONCE = 2**22


class Basis(nn.Module):
    """The features κ(s, c_i) for centres c_1 … c_N.

    Args:
        points: typical inputs, from which centres and the scales of a named kernel are chosen.
        kernel: a name, or a kernel, which is copied and frozen.
        centres: the centres, or how many to choose. The delta kernel's default is every point.
        most: the default number for other kernels.

    Attributes:
        room: how training may add centres for states that these miss, if it may.
        origin: which of the centres and scales were left to qrkhs to choose.
        complex_weights: whether weights are pairs of real and imaginary parts, so that the kernel
            may have complex values.
    """

    complex_weights = False
    origin: Origin | None = None
    centres: Tensor

    def __init__(
        self,
        spaces: Spaces,
        points: Tensor,
        kernel: str | Kernel,
        centres: Any = None,
        kernel_options: dict[str, Any] | None = None,
        most: int = 128,
    ) -> None:
        super().__init__()
        self.spaces = spaces
        stretch = _stretch(spaces, points)
        wide = points if stretch is None else points + (points - points.mean(0)) * (stretch - 1)
        by_label = isinstance(kernel, str) and issubclass(KERNELS.find(kernel), DeltaKernel)
        wide = lattice(spaces, points) if by_label else wide
        wide = unpaired(wide) if spaces.complex_states else wide
        made = make_kernel(kernel, wide, **kernel_options or {})
        self.kernel = (made if isinstance(kernel, str) else copy.deepcopy(made)).to(points)
        self.kernel.requires_grad_(False)
        _read_pairs_as_complex(self.kernel, spaces)
        check_fit(self.kernel, points)
        self.recipe = kernel_recipe(self.kernel, None if isinstance(kernel, str) else wide)
        delta = isinstance(self.kernel, DeltaKernel)
        if delta and spaces.states is None and not spaces.discrete_states:
            raise InputError("the delta kernel needs discrete states; use matern or rbf here")
        chosen = centres is None or isinstance(centres, int | float)
        asked = (
            whole("centres", centres, 1, limits.CENTRES) if chosen and centres is not None else None
        )
        if centres is None and delta:
            centres = points if spaces.states is not None else discrete_centres(spaces, points)
        elif chosen:
            centres = points[farthest_points(points, asked or most, stretch)]
        else:
            centres = as_numbers("centres", centres, points.device)
            if spaces.complex_states and centres.shape[-1:] == (points.shape[1] // 2,):
                centres = centres + 0j
            centres = real_states(spaces, centres, "centres")
            if centres.dim() != 2 or centres.shape[1] != points.shape[1] or not len(centres):
                raise InputError(f"centres must be a count or an array [N, {points.shape[1]}]")
            if not delta:
                limits.check_size("centres", len(centres), limits.CENTRES, "use fewer")
        self.register_buffer("centres", centres.clone())
        grows = chosen and spaces.states is None
        self.room = Room.of(self.kernel, centres, asked, most) if grows else None
        self._cached: tuple[list[Tensor], Tensor | int] | None = None
        self.origin = Origin(*self.recipe, asked is None) if isinstance(kernel, str) else None
        self.note_chosen(grows)

    def __len__(self) -> int:
        return len(self.centres)

    def forward(self, points: Tensor) -> Tensor:
        """Dense features [..., N] of vectors [..., D]."""
        points = real_states(self.spaces, points)
        flat = points.reshape(-1, points.shape[-1]) if points.dim() != 2 else points
        size = len(flat) * len(self)
        limits.check_size("inputs × centres", size, limits.ENTRIES, "use fewer centres")
        if self.spaces.gridded and isinstance(self.kernel, DeltaKernel):
            flat = _on_grid(self.spaces, flat)
        features = gram(self.kernel, flat.to(self.centres.dtype), self.centres)
        if features.is_complex() and not self.complex_weights:
            raise InputError(
                "the kernel has complex values, which only a gaussian policy over complex actions "
                "can use; take its real part or its squared modulus"
            )
        return features.reshape(*points.shape[:-1], -1) if points.dim() != 2 else features

    def expand(self, weights: Tensor, states: Tensor) -> Tensor:
        """Σ_i κ(s, c_i) weights[..., i, :] for state vectors [B, D], as [..., B, m]."""
        features = self._table() if states is self.spaces.states else self(states)
        if isinstance(features, Tensor) and features.is_complex():
            return features.real @ weights + features.imag @ times_i(weights)
        return weights if isinstance(features, int) else features @ weights

    def rows(self, states: Tensor, factors: Tensor) -> OuterRows:
        """κ(s_b, ·) ⊗ factors[b] for a batch of states, given as vectors or by number."""
        if states.is_floating_point():
            return OuterRows(self(states), torch.arange(len(states), device=states.device), factors)
        return OuterRows(self._table(), states, factors)

    @torch.no_grad()
    def is_complex(self) -> bool:
        """Whether the features are complex. A gradient is then no product of them and a factor."""
        if not self.complex_weights or type(self.kernel) in KERNELS.classes.values():
            return False
        return self(self.centres[:1]).is_complex()

    def is_as_chosen(self) -> bool:
        """Whether qrkhs chose both the centres and the length scales, and nobody changed them."""
        return self.origin is not None and self.origin.holds(self.kernel, self.centres)

    def note_chosen(self, chosen: bool = True) -> None:
        """Record whether the present centres and length scales were `chosen` by qrkhs."""
        if self.origin is not None:
            self.origin.note(self.kernel, self.centres, chosen)

    @torch.no_grad()
    def overlap(self) -> float:
        """The mean of Σ_i |κ(c, c_i)| over centres c: how much a common step adds up."""
        return (
            1.0
            if isinstance(self.kernel, DeltaKernel)
            else float(self(self.centres).abs().sum(1).mean())
        )

    def _table(self) -> Tensor | int:
        """The features of all states of a finite MDP, or N where they are the identity."""
        states, kernel = self.spaces.states, self.kernel
        assert states is not None
        simulated = getattr(kernel, "simulator", None) == "circuit" or getattr(
            kernel, "shots", None
        )
        if simulated or any(parameter.requires_grad for parameter in kernel.parameters()):
            return self(states)
        key = [self.centres, *kernel.parameters(), *kernel.buffers()]
        if self._cached is None or not all(map(_same, key, self._cached[0])):
            one_hot = (
                type(kernel) is DeltaKernel
                and kernel.active_dims is None
                and _same(self.centres, states)
                and len(kernel.codes(states).unique(dim=0)) == len(states)
            )
            features = len(states) if one_hot else self(states).detach()
            self._cached = [tensor.detach().clone() for tensor in key], features
        return self._cached[1]


def _read_pairs_as_complex(kernel: Kernel, spaces: Spaces) -> None:
    """Let quantum kernels encode complex states as such. Others see real and imaginary parts."""
    for part in kernel.modules():
        if spaces.complex_states and getattr(part, "active_dims", None) is not None:
            raise InputError("active_dims cannot select among complex coordinates; leave it out")
        if isinstance(part, QuantumKernel):
            part._paired_width = spaces.state_dim if spaces.complex_states else None


def _stretch(spaces: Spaces, points: Tensor) -> Tensor | None:
    """How much further than `points` each coordinate is taken to spread.

    A trained policy goes where a random one does not. So a bounded coordinate counts as spreading
    over at least a sixth of its half range, unless its bounds are too far away to mean anything.
    """
    if spaces.state_ranges is None:
        return None
    ratio = points.new_tensor(spaces.state_ranges) / (6 * spread(points.std(0, correction=0)))
    return torch.where(ratio < 100, ratio.clamp(1, 10), 1)


def _on_grid(spaces: Spaces, points: Tensor) -> Tensor:
    """`points` with their states moved to the nearest of the grid: none between has a centre."""
    table = spaces.states
    assert table is not None
    if points is table:
        return points
    states, rest = points.to(table).tensor_split([spaces.state_dim], 1)
    unit, step = spread(table.std(0)), max(1, _DISTANCES_AT_ONCE // len(table))
    nearest = [torch.cdist(part / unit, table / unit).argmin(1) for part in states.split(step)]
    return torch.cat([table[torch.cat(nearest)], rest], 1)


def _same(first: Tensor, second: Tensor) -> bool:
    alike = first.device == second.device and first.dtype == second.dtype
    return alike and torch.equal(first, second)


def farthest_points(points: Tensor, count: int, stretch: Tensor | None = None) -> Tensor:
    """Up to `count` distinct rows, each as far as can be from those before it, in their order."""
    scaled = (points - points.mean(0)) / spread(points.std(0, correction=0))
    scaled = scaled if stretch is None else scaled / stretch
    chosen = [int(scaled.square().sum(1).argmin())]
    distances = torch.full_like(points[:, 0], torch.inf)
    while len(chosen) < count:
        distances = torch.minimum(distances, (scaled - scaled[chosen[-1]]).square().sum(1))
        distance, index = distances.max(0)
        if distance == 0:
            break
        chosen.append(int(index))
    return torch.tensor(sorted(chosen), device=points.device)
