"""Any number of episodes with given returns, counted backwards from their ends.

REINFORCE weights every step by the episode's whole return, so episodes that meet in a state are
not alike from there on. Going backwards they are: those that share a return, and stand at one node
(state, return so far) of the `ReturnGraph`, came there by the same law.
"""

import numpy as np
import torch
from torch import Generator, Tensor

from qrkhs._core.sampling import numpy_stream
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.trajectories import remembered, return_graph

_STEPS_AN_EDGE = 0.25  # measured on FrozenLake
_MOST_ENTRIES = 2**23  # of one array


@remembered
def effort(env: TabularMDP) -> float:
    """About how many steps could be played while `weighted_visits` makes one sum; maybe infinite.

    Each return goes back over each edge at most once, and in most tasks over few of them.
    """
    graph = return_graph(env)
    if graph.values is None:
        return np.inf
    edges = sum(len(source) for source, *_ in graph.layers)
    padded = [size * int(target.bincount().max()) for *_, target, size in graph.layers]
    largest = max(len(graph.values) * max(padded[:-1], default=0), sum(padded))
    return np.inf if largest > _MOST_ENTRIES else len(graph.values) * edges * _STEPS_AN_EDGE


def weighted_visits(
    env: TabularMDP, table: Tensor, counts: Tensor, weights: Tensor, generator: Generator
) -> Tensor:
    """Σ over episodes of (the weight of its return) × (its visits to each pair), [n, S·A].

    Args:
        table: the policy, [S, A].
        counts: for each of n sums, how many episodes have each of the graph's returns, [n, R].
        weights: one for each return, [R].
    """
    flows = [np.append(flow.cpu().numpy(), 0) for flow, _ in return_graph(env).flows(table)]
    gains, drawn = weights.cpu().numpy(), counts.cpu().numpy().astype(np.int64)
    widest = max(arrivals.size for arrivals, *_ in _arrivals(env)[:-1] or _arrivals(env))
    step, stream = max(1, _MOST_ENTRIES // (len(gains) * widest)), numpy_stream(generator)
    parts = (drawn[start : start + step] for start in range(0, len(drawn), step))
    sums = np.concatenate([_walk_back(env, flows, part, gains, stream) for part in parts])
    return torch.from_numpy(sums).to(table.device)


def _walk_back(
    env: TabularMDP,
    flows: list[np.ndarray],
    drawn: np.ndarray,
    gains: np.ndarray,
    stream: np.random.Generator,
) -> np.ndarray:
    """`flows` holds the chance of each edge of each step, and last a 0 for the padding."""
    # A *crowd* is the episodes of one sum that have one return and stand at one node.
    owner, ending = drawn.nonzero()
    kind, node, crowd = np.arange(len(owner)), ending, drawn[owner, ending]
    slots = (
        env.n_states + 1
    ) * env.n_actions  # with those of the state in which ended episodes rest
    total = np.zeros(len(drawn) * slots)
    for (arrivals, source, pair), flow in zip(_arrivals(env)[::-1], flows[::-1], strict=True):
        edges = arrivals[node]
        chances = flow[edges]
        split = stream.multinomial(crowd, chances / chances.sum(1, keepdims=True))
        taken = (split > 0) & (chances > 0)
        kind, edge, crowd = kind[taken.nonzero()[0]], edges[taken], split[taken]
        total += np.bincount(
            owner[kind] * slots + pair[edge], crowd * gains[ending[kind]], len(total)
        )
        keys, merged = np.unique(kind * len(source) + source[edge], return_inverse=True)
        (kind, node), crowd = np.divmod(keys, len(source)), np.bincount(merged, crowd).astype(int)
    return total.reshape(len(drawn), slots)[:, : -env.n_actions]


@remembered
def _arrivals(env: TabularMDP) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each step: the edges into each node, padded in front with −1; their nodes and pairs."""
    found = []
    for source, pair, _, target, size in return_graph(env).layers:
        ends = target.cpu().numpy()
        order, degrees = ends.argsort(kind="stable"), np.bincount(ends, minlength=size)
        arrivals = np.full((size, degrees.max()), -1)
        arrivals[ends[order], np.arange(len(ends)) - degrees.cumsum()[ends[order]]] = order
        found.append((arrivals, source.cpu().numpy(), pair.cpu().numpy()))
    return found
