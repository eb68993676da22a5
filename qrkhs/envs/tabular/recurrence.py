"""The linear recurrence x_{n+1} = b + M x_n, which is what a sweep under a fixed policy computes.

For a small M, one call of PyTorch for each step would take far longer than the arithmetic does.
"""

import numpy as np
import torch
from torch import Tensor

from qrkhs._core.compiled import CompiledWhenHot

MAX_SQUARED_ROWS = 66  # up to this size, squaring a dense matrix is cheaper than the calls it saves
_MAX_COMPILED_ENTRIES = 2**13  # above this many entries, PyTorch's sparse product is as fast


def linear_recurrence(matrix: Tensor, offset: Tensor, first: Tensor, count: int) -> Tensor:
    """Return x_0 = `first`, …, x_{count−1} as [count, S]. `matrix` [S, S] is dense or CSR.

    Examples:
        >>> two, one = torch.tensor([[2.0]]), torch.ones(1)
        >>> linear_recurrence(two, one, one, 3).tolist()
        [[1.0], [3.0], [7.0]]
    """
    sequence = first.new_empty(count, len(first))
    sequence[0] = first
    on_cpu, dense = first.device.type == "cpu", matrix.layout == torch.strided
    if on_cpu and dense and len(first) <= MAX_SQUARED_ROWS:
        fill_by_squaring(sequence.numpy(), matrix.numpy(), offset.numpy())
    elif on_cpu and not dense and len(matrix.values()) <= _MAX_COMPILED_ENTRIES:
        # Unsigned indices spare the compiled loop its tests for negative ones.
        starts = matrix.crow_indices().numpy().astype(np.uint32)
        columns = matrix.col_indices().numpy().astype(np.uint32)
        fill = _fill_sparse.for_work(count * (len(columns) + len(first)))
        fill(sequence.numpy(), starts, columns, matrix.values().numpy(), offset.numpy())
    else:
        previous, *rows = sequence.unbind()
        for row in rows:
            previous = torch.addmv(offset, matrix, previous, out=row)
    return sequence


def fill_by_squaring(sequence: np.ndarray, matrix: np.ndarray, offset: np.ndarray | float) -> None:
    """Fill `sequence` [count, S] from its first row, in log₂(count) matrix products.

    k steps at once are x_{n+k} = b_k + M^k x_n, where b_2k = b_k + M^k b_k. So k known rows give
    the next k.
    """
    known, power, offset = 1, matrix.T, offset + np.zeros(len(matrix))
    with np.errstate(all="ignore"):  # like PyTorch, leave it to the caller to report an overflow
        while known < len(sequence):
            following = sequence[known : 2 * known]
            np.add(offset, sequence[: len(following)].dot(power), out=following)
            known *= 2
            if known < len(sequence):
                offset, power = offset + offset.dot(power), power.dot(power)


@CompiledWhenHot
def _fill_sparse(
    sequence: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    offset: np.ndarray,
) -> None:
    """Fill `sequence` from its first row, for a matrix in compressed sparse rows."""
    for n in range(1, len(sequence)):
        previous = sequence[n - 1]
        for row in range(len(previous)):
            total = offset[row]
            for entry in range(starts[row], starts[row + 1]):
                total += entries[entry] * previous[columns[entry]]
            sequence[n, row] = total
