"""The picture of a policy whose states have one or two dimensions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs.modules import Policy
from qrkhs.trainers.output import figures
from qrkhs.trainers.output.styles import NEUTRAL, layered

_POINTS, _ARROWS = 60, 15  # along each axis of a continuous state space
_MOST_NUMBERS = 12  # along each side of a map in which every cell shows its number
_TIE = 1e-9  # probabilities that differ by less are equal


@torch.no_grad()
def policy_figure(policy: Policy, typical: Tensor) -> Any:
    """Plot the policy's mean action or action probabilities against the state.

    A continuous state space is plotted over the range of the centres and the `typical` states.
    """
    spaces, states = policy.spaces, policy.spaces.states
    arrows = spaces.vector_actions and spaces.state_dim == 2 and spaces.action_dim >= 2
    if states is None:
        seen = torch.cat([typical, getattr(policy, "centres", typical)])
        count = _ARROWS if arrows else _POINTS
        sides = [torch.linspace(x.min(), x.max(), count).to(x) for x in seen.T]
        states = torch.cartesian_prod(*sides).view(-1, spaces.state_dim)
    outputs = policy(states)
    if spaces.actions is None:
        outputs = spaces.action_vectors(outputs)
    elif spaces.vector_actions:
        outputs = outputs @ spaces.actions
    points, first = np.unique(states.cpu().numpy(), axis=0, return_index=True)
    outputs = outputs.cpu().numpy()[first]
    figure, (ax,) = figures.new_figure()
    ax.set_xlabel("state" if spaces.state_dim == 1 else "state[0]")
    for axis, coordinates in zip((ax.xaxis, ax.yaxis), points.T, strict=False):
        _tick_states(axis, np.unique(coordinates))
    if spaces.state_dim == 1:
        draw = _draw_mean_actions if spaces.vector_actions else _draw_probabilities
        draw(ax, points[:, 0], outputs)
        return figure
    ax.set_ylabel("state[1]")
    if arrows:
        ax.scatter(*points.T, s=4, color="grey")
        if outputs[:, :2].any():  # arrows of no length cannot be scaled
            ax.quiver(*points.T, *outputs.T[:2], angles="xy", color=NEUTRAL)
        ax.set_title("mean action")
        ax.margins(0.15)
    elif spaces.vector_actions:
        largest = np.abs(outputs).max() or 1
        cells = _draw_cells(ax, points, outputs[:, 0], cmap="coolwarm", vmin=-largest, vmax=largest)
        figure.colorbar(cells, label="mean action")
    else:
        _draw_likeliest_actions(ax, points, outputs)
    return figure


def _tick_states(axis: Any, coordinates: np.ndarray) -> None:
    """Put the ticks on whole numbers if the sorted `coordinates` are, or on each of a few."""
    from qrkhs.trainers.output.ticks import count_axis

    if len(coordinates) <= _MOST_NUMBERS and (np.diff(coordinates) == 1).all():
        axis.set_ticks(coordinates)
    elif (coordinates == coordinates.round()).all():
        count_axis(axis)


def _draw_mean_actions(ax: Any, states: np.ndarray, actions: np.ndarray) -> None:
    lines = layered((f"action[{i}]" for i in range(actions.shape[1])), len(states))
    for (label, line), column in zip(lines.items(), actions.T, strict=True):
        ax.plot(states, column, label=label, **line)
    ax.set_ylabel("mean action")
    if len(lines) > 1:
        figures.legend(ax)


def _draw_probabilities(ax: Any, states: np.ndarray, probabilities: np.ndarray) -> None:
    """Shade a cell for each state and action. Lines would hide each other where they are equal."""
    actions = np.arange(probabilities.shape[1])
    points = np.stack(np.meshgrid(states, actions, indexing="ij"), -1).reshape(-1, 2)
    cells = _draw_cells(ax, points, probabilities.ravel(), cmap="Blues", vmin=0, vmax=1)
    ax.figure.colorbar(cells, label="probability")
    ax.set_ylabel("action")
    _tick_states(ax.yaxis, actions)
    if max(probabilities.shape) <= _MOST_NUMBERS:
        for point, p in zip(points, probabilities.ravel(), strict=True):
            colour = "white" if p > 0.6 else "black"
            ax.text(*point, f"{p:.2f}", color=colour, fontsize=8, ha="center", va="center")


def _draw_likeliest_actions(ax: Any, points: np.ndarray, probabilities: np.ndarray) -> None:
    """Colour each state by its most likely action, or grey if several are equally likely."""
    from matplotlib import colormaps

    count = probabilities.shape[1]
    tied = (probabilities >= probabilities.max(1, keepdims=True) - _TIE).sum(1) > 1
    likeliest = np.where(tied, -1, probabilities.argmax(1))
    colours = colormaps["viridis"].resampled(count).with_extremes(under="lightgrey")
    cells = _draw_cells(ax, points, likeliest, cmap=colours, vmin=-0.5, vmax=count - 0.5)
    label = "most likely action" + " (grey: a tie)" * bool(tied.any())
    ax.figure.colorbar(cells, label=label, ticks=range(0, count, 1 + count // 16))


def _draw_cells(ax: Any, points: np.ndarray, values: np.ndarray, **colours: Any) -> Any:
    """Colour the cell around each of the `points` if they fill most of a grid, or else a dot."""
    ax.grid(False)
    (xs, columns), (ys, rows) = (np.unique(side, return_inverse=True) for side in points.T)
    if len(xs) * len(ys) > 2 * len(points):
        return ax.scatter(*points.T, c=values, s=min(60, 10_000 / len(points)), **colours)
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[rows, columns] = values
    borders = {"edgecolors": "white", "linewidth": 0.5} if max(grid.shape) <= 32 else {}
    return ax.pcolormesh(_edges(xs), _edges(ys), grid, **borders, **colours)


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of the cells around the sorted `centres`."""
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.r_[centres[0] - halves[0], centres[:-1] + halves, centres[-1] + halves[-1]]
