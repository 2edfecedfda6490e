"""The pictures of `pormab bound`, `indices` and `train`. Importing this loads matplotlib."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.patches import Patch

from .._util.figures import figure
from .._util.text import printable
from ..evaluation.agent import Training
from ..files.pictures import (
    BOUND_PICTURE,
    BUDGETS_PICTURE,
    INDICES_PICTURE,
    LEARNING_CURVE,
    save_picture,
)
from ..model.arm import Arm
from ..model.problem import Problem
from ..solvers.dual.certificate import Bound
from ..solvers.dual.lagrangian import bound_curve, lagrangian_bound
from ..solvers.horizon import passive_value
from ..solvers.indices.price_path import levels_of
from ..solvers.indices.whittle import whittle_indices
from ..solvers.pomdp.pbvi import pbvi
from ..solvers.scoring.score_scale import score_scale
from .budget_sweep import SweepPoint
from .output import action_labels, state_labels

# The axis of beliefs has room for the names of this many states.
_MAX_STATES_ON_AXIS = 8

# The largest palette has this many colours. Further actions reuse them, and are not in the legend.
_MAX_COLOURS = 20

# This is the height of an equilateral triangle whose sides have length 1.
_TRIANGLE_HEIGHT = 0.866


def plot_bound(problem: Problem, bound: Bound, infinite: bool, path: Path) -> None:
    """Draw the one-price bound against the price, and the per-step prices if `bound` has them."""
    prices, upper_bounds = bound_curve(problem, infinite)
    per_step = len(bound.prices) > 1
    with figure(10 if per_step else 6, 3.8) as drawing:
        if per_step:
            curve_axes, price_axes = drawing.subplots(1, 2)
        else:
            curve_axes = drawing.subplots()
        curve_axes.plot(prices, upper_bounds, label="upper bound at one price")
        if per_step:
            curve_axes.axhline(
                bound.upper, color="C1", linestyle="--", label="with per-step prices"
            )
            price_axes.plot(bound.prices, color="C1")
            price_axes.set(xlabel="step", ylabel="price", title="Per-step prices")
            price_axes.set_ylim(bottom=0)
        else:
            curve_axes.plot(bound.prices, [bound.upper], "o", label=f"lowest: {bound.upper:.6g}")
        curve_axes.set(xlabel="price", ylabel="bound", title="Bound against price")
        curve_axes.legend(frameon=False)
        save_picture(drawing, str(problem.name), path, BOUND_PICTURE)


def plot_budget_sweep(problem: Problem, sweep: list[SweepPoint], path: Path) -> None:
    """Draw the upper bound and the best planner's value against the budget."""
    budgets = [point.budget for point in sweep]
    upper_bounds = [point.bound.upper for point in sweep]
    values = [point.result.mean for point in sweep]
    margins = [point.margin for point in sweep]
    with figure(6.4, 4) as drawing:
        axes = drawing.subplots()
        axes.plot(budgets, upper_bounds, "k--", marker=".", label="upper bound")
        axes.errorbar(budgets, values, margins, marker="o", markersize=4, label="best planner")
        axes.axhline(passive_value(problem), color="grey", linestyle=":", label="doing nothing")
        axes.set(xlabel="budget for each step", ylabel="value", title="What the budget is worth")
        axes.set_xlim(left=0)
        axes.legend(frameon=False)
        save_picture(drawing, str(problem.name), path, BUDGETS_PICTURE)


def has_action_regions(arm: Arm, discount: float) -> bool:
    """Return whether `plot_indices` also draws the best action at every belief.

    The beliefs must form a triangle, and point-based value iteration needs a discount below 1.
    """
    return arm.n_states == 3 and discount < 1


def plot_indices(problem: Problem, arm_index: int, price: float | None, path: Path) -> None:
    """Draw an arm's Whittle indices and, where possible, its best actions at `price`.

    If `price` is None, the price of the problem's infinite-horizon bound is used.
    """
    arm = problem.arms[arm_index]
    palette = matplotlib.colormaps["tab10" if arm.n_actions <= 10 else "tab20"]
    with_regions = has_action_regions(arm, problem.discount)
    with figure(10.5 if with_regions else 8, 4.2) as drawing:
        if with_regions:
            index_axes, region_axes = drawing.subplots(1, 2)
            if price is None:
                price = float(lagrangian_bound(problem, infinite=True, tol=0.01).prices[0])
            _draw_action_regions(region_axes, arm, problem.discount, price, palette)
        else:
            index_axes = drawing.subplots()
        _draw_index_curves(index_axes, arm, problem.discount, palette)
        # Action 0 has no index, so its colour appears only among the regions.
        legend_actions = range(0 if with_regions else 1, min(arm.n_actions, _MAX_COLOURS))
        names = action_labels(arm)
        drawing.legend(
            [Patch(color=palette(action)) for action in legend_actions],
            [_legend_label(names[action], max_length=34) for action in legend_actions],
            loc="outside right center",
            frameon=False,
        )
        save_picture(drawing, f"{problem.name}, arm {arm_index}", path, INDICES_PICTURE)


def _draw_index_curves(axes: Axes, arm: Arm, discount: float, palette: Colormap) -> None:
    """Draw the indices along a path of beliefs that runs from each certain state to the next."""
    states = np.unique(np.linspace(0, arm.n_states - 1, _MAX_STATES_ON_AXIS).round().astype(int))
    ticks = np.arange(len(states))
    positions = np.linspace(0, len(states) - 1, 100 * (len(states) - 1) + 1)
    # The axes are [position, state]. A position between two ticks mixes their states linearly.
    beliefs = np.zeros((len(positions), arm.n_states))
    beliefs[:, states] = np.maximum(1 - np.abs(positions[:, None] - ticks), 0)
    curves = whittle_indices(arm, beliefs, discount).T
    for action, curve in zip(levels_of(arm)[1:].tolist(), curves, strict=True):
        axes.plot(positions, curve, color=palette(action % _MAX_COLOURS))
    axes.axhline(0, color="grey", linewidth=0.5)
    names = _short_state_labels(arm)
    axes.set_xticks(ticks, [names[state] for state in states])
    axes.set(xlabel="belief, from one certain state to the next", ylabel="index")
    axes.set_title("Index of the step up to each action")


def _draw_action_regions(
    axes: Axes, arm: Arm, discount: float, price: float, palette: Colormap
) -> None:
    """Colour the triangle of beliefs over three states by the best action at `price`."""
    x, y = np.meshgrid(np.linspace(0, 1, 300), np.linspace(0, 1, 260))
    # The axes are [row, column, state]: a pixel's belief is its barycentric coordinates.
    beliefs = np.stack([1 - x - y / 2, x - y / 2, y], axis=2)
    inside = (beliefs >= 0).all(axis=2)
    value_function = pbvi(arm, discount, price, beliefs="grid", points=500)
    rgba = np.ones((*inside.shape, 4))
    rgba[inside] = palette(value_function.action(beliefs[inside]) % _MAX_COLOURS)
    extent = (0, 1, 0, _TRIANGLE_HEIGHT)
    axes.imshow(rgba, origin="lower", extent=extent, interpolation="antialiased")
    corners = [(0, -0.05), (1, -0.05), (0.5, 0.89)]
    for name, (corner_x, corner_y) in zip(_short_state_labels(arm), corners, strict=True):
        axes.text(corner_x, corner_y, name, horizontalalignment="center")
    axes.set(xlim=(-0.1, 1.1), ylim=(-0.08, 0.95), title=f"Best action at price {price:.3g}")
    axes.axis("off")


def plot_learning_curve(problem: Problem, agent: str, training: Training, path: Path) -> None:
    """Draw a learner's value during training, between the passive value and the upper bound."""
    scale = score_scale(problem)
    steps, values = np.array(training.curve).reshape(-1, 2).T
    with figure(6.4, 3.8) as drawing:
        axes = drawing.subplots()
        axes.plot(steps / 1e6, values, "o-", label=_legend_label(agent, max_length=40))
        axes.axhline(scale.upper, color="black", linestyle="--", label=" upper bound")
        axes.axhline(scale.passive, color="grey", linestyle=":", label=" passive")
        axes.set(xlabel="training steps, in millions", ylabel="value on training episodes")
        axes.set_xlim(left=0)
        axes.legend(frameon=False)
        save_picture(drawing, str(problem.name), path, LEARNING_CURVE)


def _short_state_labels(arm: Arm) -> list[str]:
    return [printable(name)[:16] for name in state_labels(arm)]


def _legend_label(name: str, max_length: int) -> str:
    # The space is needed because matplotlib hides a label that starts with an underscore.
    return " " + printable(name)[:max_length]
