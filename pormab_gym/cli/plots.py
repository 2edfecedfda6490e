"""The pictures of `pormab bound`, `indices` and `train`."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._util.figures import figure
from .._util.text import printable
from ..evaluation.agent import Training
from ..evaluation.result import Result
from ..files.pictures import (
    BOUND_PICTURE,
    BUDGETS_PICTURE,
    INDICES_PICTURE,
    LEARNING_CURVE,
    save_picture,
)
from ..model.arm import Arm
from ..model.problem import Problem
from ..solvers.dual.lagrangian import bound_curve, lagrangian_bound
from ..solvers.dual.relaxation import Bound
from ..solvers.dual.score_scale import score_scale
from ..solvers.indices.price_path import levels_of
from ..solvers.indices.whittle import whittle_indices
from ..solvers.pomdp.pbvi import pbvi

_MOST_STATES = 8  # on the axis of beliefs


def plot_bound(problem: Problem, found: Bound, infinite: bool, path: Path) -> None:
    prices, uppers = bound_curve(problem, infinite)
    by_step = len(found.prices) > 1
    with figure(10 if by_step else 6, 3.8) as drawing:
        axes = drawing.subplots(1, 1 + by_step, squeeze=False)[0]
        axes[0].plot(prices, uppers, label="upper bound at one price")
        if by_step:
            axes[0].axhline(found.upper, color="C1", linestyle="--", label="with per-step prices")
            axes[1].plot(found.prices, color="C1")
            axes[1].set(xlabel="step", ylabel="price", title="Per-step prices")
            axes[1].set_ylim(bottom=0)
        else:
            axes[0].plot(found.prices, [found.upper], "o", label=f"lowest: {found.upper:.6g}")
        axes[0].set(xlabel="price", ylabel="bound", title="Bound against price")
        axes[0].legend(frameon=False)
        save_picture(drawing, str(problem.name), path, BOUND_PICTURE)


def plot_worth(
    problem: Problem,
    budgets: list[float],
    bounds: list[Bound],
    results: list[Result],
    passive: float,
    path: Path,
) -> None:
    values = [result.mean for result in results]
    margins = [result.interval[1] - result.mean for result in results]
    with figure(6.4, 4) as drawing:
        axes = drawing.subplots()
        axes.plot(
            budgets, [bound.upper for bound in bounds], "k--", marker=".", label="upper bound"
        )
        axes.errorbar(budgets, values, margins, marker="o", markersize=4, label="best planner")
        axes.axhline(passive, color="grey", linestyle=":", label="doing nothing")
        axes.set(xlabel="budget for each step", ylabel="value", title="What the budget is worth")
        axes.set_xlim(left=0)
        axes.legend(frameon=False)
        save_picture(drawing, str(problem.name), path, BUDGETS_PICTURE)


def plot_indices(problem: Problem, index: int, price: float | None, path: Path) -> None:
    arm = problem.arms[index]
    states = [
        printable(n)[:16] for n in arm.state_names or map("state {}".format, range(arm.n_states))
    ]
    actions = [
        " " + printable(name)[:34]
        for name in arm.action_names or map("action {}".format, range(arm.n_actions))
    ]
    shown = np.unique(np.linspace(0, arm.n_states - 1, _MOST_STATES).round().astype(int))
    way = np.linspace(0, len(shown) - 1, 100 * (len(shown) - 1) + 1)
    beliefs = np.zeros((len(way), arm.n_states))
    beliefs[:, shown] = np.maximum(1 - np.abs(way[:, None] - np.arange(len(shown))), 0)
    found = whittle_indices(arm, beliefs, problem.discount)
    colours = matplotlib.colormaps["tab10" if arm.n_actions <= 10 else "tab20"]
    triangle = arm.n_states == 3 and problem.discount < 1
    with figure(10.5 if triangle else 8, 4.2) as drawing:
        axes = drawing.subplots(1, 1 + triangle, squeeze=False)[0]
        for action, line in zip(levels_of(arm)[1:].tolist(), found.T, strict=True):
            axes[0].plot(way, line, color=colours(action % 20))
        axes[0].axhline(0, color="grey", linewidth=0.5)
        axes[0].set_xticks(range(len(shown)), [states[state] for state in shown])
        axes[0].set(xlabel="belief, from one certain state to the next", ylabel="index")
        axes[0].set_title("Index of the step up to each action")
        if triangle:
            if price is None:
                price = float(lagrangian_bound(problem, infinite=True, tol=0.01).prices[0])
            _draw_regions(axes[1], arm, problem.discount, price, states, colours)
        listed = range(not triangle, min(arm.n_actions, 20))
        patches = [Patch(color=colours(action)) for action in listed]
        drawing.legend(
            patches, [actions[a] for a in listed], loc="outside right center", frameon=False
        )
        save_picture(drawing, f"{problem.name}, arm {index}", path, INDICES_PICTURE)


def _draw_regions(
    axes: Axes,
    arm: Arm,
    discount: float,
    price: float,
    states: list[str],
    colours: matplotlib.colors.Colormap,
) -> None:
    across, up = np.meshgrid(np.linspace(0, 1, 300), np.linspace(0, 1, 260))
    beliefs = np.stack([1 - across - up / 2, across - up / 2, up], axis=2)
    inside = (beliefs >= 0).all(axis=2)
    picture = np.ones((*inside.shape, 4))
    policy = pbvi(arm, discount, price, beliefs="grid", points=500)
    picture[inside] = colours(policy.action(beliefs[inside]) % 20)
    axes.imshow(picture, origin="lower", extent=(0, 1, 0, 0.866), interpolation="antialiased")
    for name, x, y in zip(states, (0, 1, 0.5), (-0.05, -0.05, 0.89), strict=True):
        axes.text(x, y, name, horizontalalignment="center")
    axes.set(xlim=(-0.1, 1.1), ylim=(-0.08, 0.95), title=f"Best action at price {price:.3g}")
    axes.axis("off")


def plot_curve(problem: Problem, agent: str, training: Training, path: Path) -> None:
    stick = score_scale(problem)
    steps, values = np.array(training.curve).reshape(-1, 2).T
    with figure(6.4, 3.8) as drawing:
        axes = drawing.subplots()
        axes.plot(steps / 1e6, values, "o-", label=" " + printable(agent)[:40])
        axes.axhline(stick.upper, color="black", linestyle="--", label=" upper bound")
        axes.axhline(stick.passive, color="grey", linestyle=":", label=" passive")
        axes.set(xlabel="training steps, in millions", ylabel="value on training episodes")
        axes.set_xlim(left=0)
        axes.legend(frameon=False)
        save_picture(drawing, str(problem.name), path, LEARNING_CURVE)
