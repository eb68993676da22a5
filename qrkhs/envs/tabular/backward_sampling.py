"""Sampling the visit counts of any number of episodes with given returns, backwards in time.

REINFORCE weights every step by the return of the whole episode. Episodes that meet in a state may
have different returns, so they cannot be merged into one count as in `visit_counts`. Backwards in
time they can. Given the node (state, return so far) of the `ReturnGraph` that an episode has
reached, its past is independent of its future, and it arrived by the edge e with probability

    P(e | node) = flow(e) / Σ_{e′ into the node} flow(e′),

where flow(e) is the probability that an episode takes edge e. So we start from the number of
episodes with each return, and at each step split the episodes at a node among its incoming edges
by one multinomial draw. The result has the exact distribution. The method is not in the paper.
"""

import numpy as np
import torch
from torch import Generator, Tensor

from qrkhs._core.sampling import numpy_generator
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.trajectories import cached_per_env, return_graph

_STEPS_PER_EDGE = 0.25  # the cost of one edge, in rollout steps, as measured on FrozenLake
_MAX_ENTRIES = 2**23  # the size of the largest temporary array


@cached_per_env
def cost_in_steps(env: TabularMDP) -> float:
    """Estimate the cost of one batch of `weighted_visits`, as a number of rollout steps.

    The cost is infinite if the graph is too large. The estimate is conservative: each return passes
    back over each edge at most once, and in most tasks over few of them.
    """
    graph = return_graph(env)
    if graph.values is None:
        return np.inf
    edges = sum(len(source) for source, *_ in graph.layers)
    padded = [size * int(target.bincount().max()) for *_, target, size in graph.layers]
    largest = max(len(graph.values) * max(padded[:-1], default=0), sum(padded))
    return np.inf if largest > _MAX_ENTRIES else len(graph.values) * edges * _STEPS_PER_EDGE


def weighted_visits(
    env: TabularMDP, table: Tensor, counts: Tensor, weights: Tensor, generator: Generator
) -> Tensor:
    """Sample Σ over episodes of weight(return) × (number of visits to each (s, a)), [n, S·A].

    Args:
        table: the policy's probabilities, [S, A].
        counts: for each of n batches, the number of episodes with each possible return, [n, R].
        weights: the weight of each possible return, [R].
    """
    flows = [np.append(flow.cpu().numpy(), 0) for flow, _ in return_graph(env).flows(table)]
    return_weights, drawn = weights.cpu().numpy(), counts.cpu().numpy().astype(np.int64)
    layers = _incoming_edges(env)
    widest = max(incoming.size for incoming, *_ in layers[:-1] or layers)
    chunk = max(1, _MAX_ENTRIES // (len(return_weights) * widest))
    rng = numpy_generator(generator)
    parts = (drawn[start : start + chunk] for start in range(0, len(drawn), chunk))
    sums = np.concatenate([_walk_back(env, flows, part, return_weights, rng) for part in parts])
    return torch.from_numpy(sums).to(table.device)


def _walk_back(
    env: TabularMDP,
    flows: list[np.ndarray],
    counts: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Compute `weighted_visits` for some of the batches, from the last step to the first.

    `flows` holds the probability of each edge at each step, followed by a 0 for the padding. A
    *group* is the episodes of one batch that have the same return. The loop tracks how many
    `episodes` of each `group` are at each `node`.
    """
    batch, return_index = counts.nonzero()
    group, node, episodes = np.arange(len(batch)), return_index, counts[batch, return_index]
    n_pairs = (env.n_states + 1) * env.n_actions  # ended episodes stay in the extra state S
    total = np.zeros(len(counts) * n_pairs)
    for (incoming, source, pair), flow in zip(_incoming_edges(env)[::-1], flows[::-1], strict=True):
        edges = incoming[node]
        probs = flow[edges]
        split = rng.multinomial(episodes, probs / probs.sum(1, keepdims=True))
        taken = (split > 0) & (probs > 0)
        group, edge, episodes = group[taken.nonzero()[0]], edges[taken], split[taken]
        weighted = episodes * weights[return_index[group]]
        total += np.bincount(batch[group] * n_pairs + pair[edge], weighted, len(total))
        keys, merged = np.unique(group * len(source) + source[edge], return_inverse=True)
        group, node = np.divmod(keys, len(source))
        episodes = np.bincount(merged, episodes).astype(int)
    return total.reshape(len(counts), n_pairs)[:, : -env.n_actions]


@cached_per_env
def _incoming_edges(env: TabularMDP) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return, for each step, the edges into each node, and each edge's source node and pair.

    The incoming edges form a matrix with one row for each node, padded on the left with −1.
    """
    layers = []
    for source, pair, _, target, size in return_graph(env).layers:
        ends = target.cpu().numpy()
        order, degrees = ends.argsort(kind="stable"), np.bincount(ends, minlength=size)
        incoming = np.full((size, degrees.max()), -1)
        incoming[ends[order], np.arange(len(ends)) - degrees.cumsum()[ends[order]]] = order
        layers.append((incoming, source.cpu().numpy(), pair.cpu().numpy()))
    return layers
