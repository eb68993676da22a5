"""The loop of `TabularMDP.rollout`, which steps all episodes side by side.

Each step does little work, so it uses NumPy, whose calls cost less than PyTorch's.
"""

import numpy as np
import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.sampling import pick, uniform
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.tabular.snapshot import Snapshot

_CPU = torch.device("cpu")


def roll_out(
    mdp: Snapshot, table: Tensor, episodes: int, horizon: int, generator: Generator
) -> Rollouts:
    """Roll out `episodes` of at most `horizon` steps under a policy's `table` [S, A].

    An episode that has ended goes on from state 0 as padding, until all have ended.
    """
    n_states, n_actions, n_outcomes = mdp.probs.shape
    action_cdf, outcome_cdf = table.cumsum(-1).T.contiguous().cpu().numpy(), mdp.outcome_cdf
    if not np.isfinite(action_cdf[-1]).all():
        raise InputError("the policy's probabilities must be finite, and sum to 1 in each state")
    successors = mdp.successors.reshape(-1).cpu().numpy()
    states, actions, edges, next_states = (
        np.empty((horizon, episodes), np.int64) for _ in range(4)
    )
    alive = np.ones((horizon + 1, episodes), bool)
    state, length = pick(mdp.initial.cumsum(0), episodes, generator).cpu().numpy(), 0
    while length < horizon and alive[length].any():
        draws = 1 - uniform((2, episodes), generator, _CPU).numpy()
        action = _pick(action_cdf, state, draws[0])
        pair = state * n_actions + action
        edge = pair * n_outcomes + _pick(outcome_cdf, pair, draws[1])
        successor = successors.take(edge)
        goes_on = successor < n_states
        states[length], actions[length], edges[length] = state, action, edge
        next_states[length] = state = successor * goes_on
        alive[length + 1] = alive[length] & goes_on
        length += 1
    ended, alive = alive[:length] & ~alive[1 : length + 1], alive[:length]
    rewards = mdp.payoffs.reshape(-1).cpu().numpy().take(edges[:length]) * alive
    last, steps = ended.copy(), np.arange(length)[:, None].repeat(episodes, 1)
    last[-1] = True
    fields = states, actions, rewards, next_states, alive, ended, last, steps
    return Rollouts(*(torch.from_numpy(field[:length]).to(table.device) for field in fields))


def _pick(cdf: np.ndarray, columns: np.ndarray, draws: np.ndarray) -> np.ndarray | int:
    """Return an index from each of the `columns` [n] of `cdf` [K, ·], for `draws` [n] in (0, 1]."""
    if len(cdf) == 1:
        return 0
    cumulative = cdf.take(columns, 1)
    return np.add.reduce(cumulative[:-1] < draws * cumulative[-1], 0)
