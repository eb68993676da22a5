"""The transition table as a linear map: the products that dynamic programming is made of.

A small table is one dense matrix. A large one is kept in compressed sparse rows (CSR), with the
entries that a state's actions share merged, so that one step under a policy is one product with a
matrix [S, S]. The chance of ending the episode is left out of both.
"""

import functools
import warnings
from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import pad

from qrkhs._core.autodiff import is_followed

# One dense product beats a sparse one up to this many states, or this many for each outcome.
_DENSE_STATES, _DENSE_STATES_AN_OUTCOME = 64, 8


class Dynamics(ABC):
    """P(s′ | s, a). `expect` and `advance` are batched, and differentiable in every way."""

    @staticmethod
    def of(chances: Tensor, successors: Tensor) -> "Dynamics":
        """The faster form for outcomes [S, A, K], where successor S ends the episode."""
        count, _, width = chances.shape
        dense = count <= max(_DENSE_STATES, _DENSE_STATES_AN_OUTCOME * width)
        return (DenseDynamics if dense else SparseDynamics)(chances, successors)

    @abstractmethod
    def expect(self, values: Tensor) -> Tensor:
        """E[values(s′) | s, a] for `values` [..., S], as [..., S, A]."""

    @abstractmethod
    def advance(self, pairs: Tensor) -> Tensor:
        """The mass [..., S] that arrives in each state from the mass on `pairs` [..., S, A]."""

    @abstractmethod
    def under(self, table: Tensor, transposed: bool = False) -> Tensor:
        """The matrix P(s′ | s) of one policy's `table` [S, A], for `torch.addmv`; [S, S]."""

    @abstractmethod
    def meet(self, masses: Tensor, values: Tensor) -> Tensor:
        """Σ_t masses[t, s] E[values[t, s′] | s, a] for two sequences [T, S], as [S, A]."""


class DenseDynamics(Dynamics):
    """One array [S, A, S]."""

    def __init__(self, chances: Tensor, successors: Tensor) -> None:
        count, choices, _ = chances.shape
        table = chances.new_zeros(count, choices, count + 1).scatter_add_(-1, successors, chances)
        self._table = table[..., :-1].contiguous()
        self._matrix = self._table.flatten(0, 1)

    def expect(self, values: Tensor) -> Tensor:
        return (values @ self._matrix.T).unflatten(-1, self._table.shape[:2])

    def advance(self, pairs: Tensor) -> Tensor:
        return pairs.flatten(-2) @ self._matrix

    def under(self, table: Tensor, transposed: bool = False) -> Tensor:
        matrix = torch.bmm(table[:, None], self._table)[:, 0]
        return matrix.T if transposed else matrix

    def meet(self, masses: Tensor, values: Tensor) -> Tensor:
        return torch.bmm(self._table, (masses.T @ values)[..., None])[..., 0]


class SparseDynamics(Dynamics):
    """CSR matrices, each made when it is first needed.

    A *link* is a pair (s, s′) that some action joins. PyTorch's transforms cannot follow a CSR
    product, so a tensor that they are following is gathered and scattered instead.
    """

    def __init__(self, chances: Tensor, successors: Tensor) -> None:
        self._chances, self._successors = chances, successors
        self._count, self._choices, _ = chances.shape

    def __reduce__(self) -> tuple[type, tuple[Tensor, Tensor]]:
        """A copy makes its own matrices: CSR tensors cannot be deep-copied."""
        return SparseDynamics, (self._chances, self._successors)

    def expect(self, values: Tensor) -> Tensor:
        if not is_followed(values):
            return _times(self._by_pair, values).unflatten(-1, (self._count, self._choices))
        following = pad(values, (0, 1)).index_select(-1, self._successors.flatten())
        return (following.unflatten(-1, self._chances.shape) * self._chances).sum(-1)

    def advance(self, pairs: Tensor) -> Tensor:
        if not is_followed(pairs):
            return _times(self._by_successor, pairs.flatten(-2))
        flow = (pairs[..., None] * self._chances).flatten(-3)
        total = flow.new_zeros(*flow.shape[:-1], self._count + 1)
        return total.index_add(-1, self._successors.flatten(), flow)[..., :-1]

    def under(self, table: Tensor, transposed: bool = False) -> Tensor:
        links, mixing = self._reversed_links if transposed else self._links
        chances = torch.mv(mixing, table.reshape(-1))
        return _csr(links.crow_indices(), links.col_indices(), chances, links.shape)

    def meet(self, masses: Tensor, values: Tensor) -> Tensor:
        sums = torch.sparse.sampled_addmm(self._links[0], masses.T, values, beta=0).values()
        return torch.mv(self._unmixing, sums).view(self._count, self._choices)

    @functools.cached_property
    def _by_pair(self) -> Tensor:
        return self._tensor(self._entries().tocsr())

    @functools.cached_property
    def _by_successor(self) -> Tensor:
        return self._tensor(self._entries().T.tocsr())

    @functools.cached_property
    def _links(self) -> tuple[Tensor, Tensor]:
        """The links by s, [S, S], and the map [links, S·A] from a table to their chances."""
        links, mixing = self._linked(transposed=False)
        return self._tensor(links), self._tensor(mixing.tocsr())

    @functools.cached_property
    def _reversed_links(self) -> tuple[Tensor, Tensor]:
        """The same by s′."""
        links, mixing = self._linked(transposed=True)
        return self._tensor(links), self._tensor(mixing.tocsr())

    @functools.cached_property
    def _unmixing(self) -> Tensor:
        """The map [S·A, links] from a number on each link to its mean after each pair."""
        return self._tensor(self._linked(transposed=False)[1].T.tocsr())

    def _entries(self) -> scipy.sparse.coo_array:
        """P as [S·A, S]."""
        chances, successors = (
            t.flatten(0, 1).cpu().numpy() for t in (self._chances, self._successors)
        )
        kept = (chances > 0) & (successors < self._count)
        places = kept.nonzero()[0], successors[kept]
        return scipy.sparse.coo_array((chances[kept], places), (len(chances), self._count))

    def _linked(self, transposed: bool) -> tuple[scipy.sparse.csr_array, scipy.sparse.coo_array]:
        entries, count = self._entries(), self._count
        pair, successor = entries.coords
        ends = (successor, pair // self._choices)[:: 1 if transposed else -1]
        keys = ends[0].astype(np.int64) * count + ends[1]
        order = keys.argsort(kind="stable")  # which profits from their being nearly in order
        new = np.diff(keys[order], prepend=-1) > 0
        links = np.ones(new.sum()), np.divmod(keys[order[new]], count)
        mixing = entries.data[order], (new.cumsum() - 1, pair[order])
        return (
            scipy.sparse.csr_array(links, (count, count)),
            scipy.sparse.coo_array(mixing, (new.sum(), entries.shape[0])),
        )

    def _tensor(self, matrix: scipy.sparse.csr_array) -> Tensor:
        """With 32-bit indices, which are the faster and which `limits.ENTRIES` allows."""
        rows, columns = (torch.from_numpy(x).int() for x in (matrix.indptr, matrix.indices))
        parts = (x.to(self._chances.device) for x in (rows, columns, torch.from_numpy(matrix.data)))
        with warnings.catch_warnings():  # PyTorch says once that its CSR tensors are in beta
            warnings.simplefilter("ignore")
            return _csr(*parts, matrix.shape)


def _csr(*parts: Tensor | tuple[int, ...]) -> Tensor:
    return torch.sparse_csr_tensor(*parts, check_invariants=False)  # type: ignore[arg-type]


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """A CSR `matrix` [m, n] times each of `vectors` [..., n], as [..., m]."""
    if vectors.dim() == 1:
        return torch.mv(matrix, vectors.contiguous())
    columns = vectors.reshape(-1, vectors.shape[-1]).T.contiguous()
    return (matrix @ columns).T.reshape(*vectors.shape[:-1], matrix.shape[0])
