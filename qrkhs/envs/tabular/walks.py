"""The loops of `EpisodeSampler` over every step of every episode, which are compiled when hot.

Episodes are stored as `edges` [T, n], where −1 is padding after an episode's end. See `sampling`
for edges and for the event.
"""

import numpy as np

from qrkhs._core.compiled import CompiledWhenHot

_MAX_COUNTED = 16  # among this few edges, comparing a draw with all is faster than bisecting


@CompiledWhenHot
def walk(
    edges: np.ndarray,
    states: np.ndarray,
    rng: np.random.Generator,
    weights: np.ndarray,
    cumulative: np.ndarray,
    successors: np.ndarray,
    targets: np.ndarray,
    event_probs: np.ndarray,
) -> int:
    """Fill in the `edges` of episodes from their first `states`, and return the longest length.

    The arguments after `rng` are the sampler's tables; `event_probs` is empty if there is no event.
    """
    n_states, width = weights.shape
    # The first entries of `waiting` are the episodes before the event; of `free`, those after it.
    waiting, free = np.arange(len(states)), np.arange(len(states))
    n_waiting = len(states) if len(event_probs) else 0
    n_free, step, tilted = len(states) - n_waiting, 0, np.empty(width)
    while step < len(edges) and n_free + n_waiting:
        # After the event, an edge has its ordinary probability w.
        moving, n_free = n_free, 0
        for i in range(moving):
            episode, draw = free[i], rng.random()
            state, edge = states[episode], 0
            if width <= _MAX_COUNTED:
                for other in range(width):
                    edge += cumulative[state, other] <= draw
            else:
                edge = int(np.searchsorted(cumulative[state], draw, "right"))
            edges[step, episode], states[episode] = state * width + edge, successors[state, edge]
            if successors[state, edge] < n_states:
                free[n_free] = episode
                n_free += 1
        # Before it, the probability is proportional to w · h_{t+1}(target).
        moving, n_waiting = n_waiting, 0
        for i in range(moving):
            episode = waiting[i]
            state, total = states[episode], 0.0
            for edge in range(width):
                total += weights[state, edge] * event_probs[step + 1, targets[state, edge]]
                tilted[edge] = total
            edge, draw = 0, (1 - rng.random()) * total
            for other in range(width):
                edge += tilted[other] < draw
            edges[step, episode], states[episode] = state * width + edge, successors[state, edge]
            if targets[state, edge] < n_states:
                waiting[n_waiting] = episode
                n_waiting += 1
            elif successors[state, edge] < n_states:
                free[n_free] = episode
                n_free += 1
        step += 1
    return step


@CompiledWhenHot
def add_visits(
    totals: np.ndarray, edges: np.ndarray, n_outcomes: int, rows: np.ndarray, weights: np.ndarray
) -> int:
    """Add weights[i] to totals[rows[i], s·A + a] for each step (s, a) of each episode i.

    Each pair has `n_outcomes` edges. Return the number of steps.
    """
    steps = 0
    for episode in range(edges.shape[1]):
        total, weight = totals[rows[episode]], weights[episode]
        for edge in edges[:, episode]:
            if edge < 0:
                break
            total[np.uint32(edge) // np.uint32(n_outcomes)] += weight
            steps += 1
    return steps
