"""The transition probabilities as a linear operator, with the products that the sweeps need.

A small table is stored as one dense matrix. A large one is stored in compressed sparse rows (CSR),
with the successors that a state's actions have in common merged. One step under a policy is then a
single product with a matrix [S, S]. Both forms leave out the probability of ending the episode.
"""

import functools
import warnings
from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import pad

from qrkhs._core.autodiff import is_tracked

_DENSE_STATES = 64  # up to this many states, a dense product is faster than a sparse one
_DENSE_STATES_PER_OUTCOME = 8  # it is also faster while S ≤ 8·K, for K outcomes of each (s, a)
_MAX_DENSE_ENTRIES = 2**24  # a larger dense table is used only if the sparse one is as large


class Dynamics(ABC):
    """The operator P(s′ | s, a). `expect` and `propagate` are batched and fully differentiable."""

    @staticmethod
    def of(probs: Tensor, successors: Tensor) -> "Dynamics":
        """Return the faster representation of outcomes [S, A, K]. Successor S ends the episode."""
        n_states, n_actions, n_outcomes = probs.shape
        dense = n_states <= max(_DENSE_STATES, _DENSE_STATES_PER_OUTCOME * n_outcomes)
        dense &= n_actions * n_states**2 <= max(_MAX_DENSE_ENTRIES, 2 * probs.numel())
        return (DenseDynamics if dense else SparseDynamics)(probs, successors)

    @abstractmethod
    def expect(self, values: Tensor) -> Tensor:
        """Return E[values(s′) | s, a] for `values` [..., S], as [..., S, A]."""

    @abstractmethod
    def propagate(self, pairs: Tensor) -> Tensor:
        """Return Σ_{s,a} pairs(s, a) P(s′ | s, a) for `pairs` [..., S, A], as [..., S]."""

    @abstractmethod
    def policy_matrix(self, table: Tensor, transposed: bool = False) -> Tensor:
        """Return P(s′ | s) = Σ_a π(a | s) P(s′ | s, a) for a policy's `table` [S, A], as [S, S]."""

    @abstractmethod
    def weighted_expectation(self, weights: Tensor, values: Tensor) -> Tensor:
        """Return Σ_t weights[t, s] E[values[t, s′] | s, a] for two sequences [T, S], as [S, A]."""


class DenseDynamics(Dynamics):
    """The operator stored as one dense array [S, A, S]."""

    def __init__(self, probs: Tensor, successors: Tensor) -> None:
        self._table = dense_table(probs, successors)[..., :-1].contiguous()
        self._matrix = self._table.flatten(0, 1)

    def expect(self, values: Tensor) -> Tensor:
        return (values @ self._matrix.T).unflatten(-1, self._table.shape[:2])

    def propagate(self, pairs: Tensor) -> Tensor:
        return pairs.flatten(-2) @ self._matrix

    def policy_matrix(self, table: Tensor, transposed: bool = False) -> Tensor:
        matrix = torch.bmm(table[:, None], self._table)[:, 0]
        return matrix.T if transposed else matrix

    def weighted_expectation(self, weights: Tensor, values: Tensor) -> Tensor:
        return torch.bmm(self._table, (weights.T @ values)[..., None])[..., 0]


class SparseDynamics(Dynamics):
    """The operator stored as CSR matrices, each of which is built on first use.

    A *link* is a pair (s, s′) with P(s′ | s, a) > 0 for some action. The *mixing* matrix
    [links, S·A] maps a policy's table to the probability P(s′ | s) of each link.

    PyTorch's transforms cannot differentiate a CSR product, so for tensors that need derivatives
    we gather and scatter instead.
    """

    def __init__(self, probs: Tensor, successors: Tensor) -> None:
        self._probs, self._successors = probs, successors
        self._n_states, self._n_actions, _ = probs.shape

    def __reduce__(self) -> tuple[type, tuple[Tensor, Tensor]]:
        """Make a copy rebuild its matrices, because CSR tensors cannot be deep-copied."""
        return SparseDynamics, (self._probs, self._successors)

    def expect(self, values: Tensor) -> Tensor:
        if not is_tracked(values):
            return _matvec(self._by_pair, values).unflatten(-1, (self._n_states, self._n_actions))
        next_values = pad(values, (0, 1)).index_select(-1, self._successors.flatten())
        return (next_values.unflatten(-1, self._probs.shape) * self._probs).sum(-1)

    def propagate(self, pairs: Tensor) -> Tensor:
        if not is_tracked(pairs):
            return _matvec(self._by_successor, pairs.flatten(-2))
        flow = (pairs[..., None] * self._probs).flatten(-3)
        total = flow.new_zeros(*flow.shape[:-1], self._n_states + 1)
        return total.index_add(-1, self._successors.flatten(), flow)[..., :-1]

    def policy_matrix(self, table: Tensor, transposed: bool = False) -> Tensor:
        links, mixing = self._reversed_links if transposed else self._links
        probs = torch.mv(mixing, table.reshape(-1))
        return _csr(links.crow_indices(), links.col_indices(), probs, links.shape)

    def weighted_expectation(self, weights: Tensor, values: Tensor) -> Tensor:
        sums = torch.sparse.sampled_addmm(self._links[0], weights.T, values, beta=0).values()
        return torch.mv(self._mixing_transposed, sums).view(self._n_states, self._n_actions)

    @functools.cached_property
    def _by_pair(self) -> Tensor:
        return self._to_torch(self._entries())

    @functools.cached_property
    def _by_successor(self) -> Tensor:
        return self._to_torch(self._entries().T)

    @functools.cached_property
    def _links(self) -> tuple[Tensor, ...]:
        """The links as a sparse pattern [S, S] with s as the row, and their mixing matrix."""
        return tuple(map(self._to_torch, self._build_links(transposed=False)))

    @functools.cached_property
    def _reversed_links(self) -> tuple[Tensor, ...]:
        """The links with s′ as the row, and their mixing matrix."""
        return tuple(map(self._to_torch, self._build_links(transposed=True)))

    @functools.cached_property
    def _mixing_transposed(self) -> Tensor:
        """The matrix [S·A, links] that maps values on the links to their mean given (s, a)."""
        return self._to_torch(self._build_links(transposed=False)[1].T)

    def _entries(self) -> scipy.sparse.coo_array:
        """Return P as a sparse matrix [S·A, S]."""
        probs = self._probs.flatten(0, 1).cpu().numpy()
        successors = self._successors.flatten(0, 1).cpu().numpy()
        kept = (probs > 0) & (successors < self._n_states)
        coordinates = kept.nonzero()[0], successors[kept]
        return scipy.sparse.coo_array((probs[kept], coordinates), (len(probs), self._n_states))

    def _build_links(
        self, transposed: bool
    ) -> tuple[scipy.sparse.csr_array, scipy.sparse.coo_array]:
        """Return the pattern of links and the mixing matrix, in SciPy's formats."""
        entries, n_states = self._entries(), self._n_states
        pair, successor = entries.coords
        state = pair // self._n_actions
        row, column = (successor, state) if transposed else (state, successor)
        keys = row.astype(np.int64) * n_states + column
        order = keys.argsort(kind="stable")  # a stable sort is fast on nearly sorted keys
        is_new = np.diff(keys[order], prepend=-1) > 0
        links = np.ones(is_new.sum()), np.divmod(keys[order[is_new]], n_states)
        mixing = entries.data[order], (is_new.cumsum() - 1, pair[order])
        return (
            scipy.sparse.csr_array(links, (n_states, n_states)),
            scipy.sparse.coo_array(mixing, (is_new.sum(), entries.shape[0])),
        )

    def _to_torch(self, matrix: scipy.sparse.sparray) -> Tensor:
        """Convert a matrix to PyTorch's CSR form.

        32-bit indices are faster, and `limits.ENTRIES` ensures that they are wide enough.
        """
        matrix = matrix.tocsr()
        rows, columns = (torch.from_numpy(x).int() for x in (matrix.indptr, matrix.indices))
        parts = (x.to(self._probs.device) for x in (rows, columns, torch.from_numpy(matrix.data)))
        with warnings.catch_warnings():  # PyTorch warns that its CSR tensors are in beta
            warnings.simplefilter("ignore")
            return _csr(*parts, matrix.shape)


def dense_table(probs: Tensor, successors: Tensor) -> Tensor:
    """Convert outcomes [S, A, K] to a dense [S, A, S + 1], whose last entry ends the episode."""
    n_states, n_actions, _ = probs.shape
    return probs.new_zeros(n_states, n_actions, n_states + 1).scatter_add_(-1, successors, probs)


def _csr(*parts: Tensor | tuple[int, ...]) -> Tensor:
    return torch.sparse_csr_tensor(*parts, check_invariants=False)  # type: ignore[arg-type]


def _matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply a CSR `matrix` [m, n] by each of `vectors` [..., n], and return [..., m]."""
    if vectors.dim() == 1:
        return torch.mv(matrix, vectors.contiguous())
    columns = vectors.reshape(-1, vectors.shape[-1]).T.contiguous()
    return (matrix @ columns).T.reshape(*vectors.shape[:-1], matrix.shape[0])
