"""The `rgb_array` rendering."""

import math
import textwrap

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.patches import Patch
from numpy.typing import NDArray

from ...figures import figure
from ...model.budget import described
from ...model.problem import budget_of
from .story import Story

_STEPS = 200  # the most recent ones that are shown
_MOST_STATES = 8  # in a legend
_MOST_NAMED, _MOST_ARMS = 4, 300  # kinds on an axis, and arms that get a line of pixels each


def render_picture(story: Story) -> NDArray[np.uint8]:
    """`[560, 1008, 3]`: both are multiples of 16, as video encoders want."""
    problem, steps, rows = story.problem, len(story.spend), len(story.labels)
    first = max(0, steps - _STEPS)
    with figure(10.08, 5.6) as drawing:
        drawing.suptitle(story.title, fontweight="bold")
        widths = [4, 4, 2, 3] if len(story.kind_names) > 1 else [5, 5, 2]
        panels = drawing.subplots(2, len(widths), width_ratios=widths, height_ratios=[5, 1.2])
        (levels, costs, now), (blank, spend, key) = panels[:, :3]
        if len(story.kind_names) > 1:
            _draw_kinds(story, *panels[:, 3])
        names, ends = story.state_names, _shown_states(story)
        low, high = np.divide(ends, max(len(names) - 1, 1))
        shown = levels.imshow(
            story.levels[:, first:],
            "viridis",
            vmin=low,
            vmax=high or 1,
            aspect="auto",
            interpolation="nearest",
            extent=(first, steps + 1, rows - 0.5, -0.5),
        )
        blank.axis("off")
        bar = drawing.colorbar(shown, blank.inset_axes((0.1, 0.85, 0.8, 0.18)), location="bottom")
        bar.set_ticks([low, high or 1], labels=[names[end] for end in ends])
        bar.ax.set_title("expected state", fontsize=9, pad=3)
        grouped = problem.n_arms > rows
        dearest = max(arm.costs.max() for arm in problem.arm_types)
        top = (story.costs.max(initial=0) if grouped else dearest) or 1
        shown = costs.imshow(
            story.costs[:, first:] if steps else np.zeros((rows, 1)),
            "Oranges",
            vmin=0,
            vmax=top,
            aspect="auto",
            interpolation="nearest",
            extent=(first, max(steps, 1), rows - 0.5, -0.5),
        )
        bar = drawing.colorbar(shown, blank.inset_axes((0.1, 0.15, 0.8, 0.18)), location="bottom")
        bar.set_label("mean cost of an arm's action" if grouped else "cost of the action")
        spend.stairs(story.spend[first:], np.arange(first, steps + 1), fill=True, color="#e6833a")
        budget = budget_of(problem)
        if isinstance(budget, np.ndarray):
            near = budget[first : first + _STEPS + 1]
            spend.stairs(
                near, first + np.arange(len(near) + 1), baseline=None, color="black", ls="--", lw=1
            )
        else:
            spend.axhline(budget, color="black", ls="--", lw=1)
        spend.set(ylim=(0, 1.2 * problem.tables.budget or 1), xlabel="step")
        spend.set_title(f"Spend (dashed: the budget of {described(budget)})")
        for axes in (levels, costs, spend):
            axes.set_xlim(first, first + min(problem.horizon, _STEPS) + 1)
        levels.set(title="Beliefs", xlabel="step", ylabel="arms" if grouped else "arm")
        levels.set_yticks(range(rows), story.labels)
        costs.set(title="Actions", yticks=[])
        _draw_beliefs(story, now, key)
        canvas = FigureCanvasAgg(drawing)
        canvas.draw()  # type: ignore[no-untyped-call]
        return np.array(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]


def _shown_states(story: Story) -> tuple[int, int]:
    """The ends of the colour scale. Among many states, an episode may keep to a few."""
    last = len(story.state_names) - 1
    if last < _MOST_STATES or np.ptp(story.levels) < 1e-9:
        return 0, last
    return int(story.levels.min() * last), min(math.ceil(story.levels.max() * last), last)


def _draw_beliefs(story: Story, axes: Axes, key: Axes) -> None:
    """Stacked bars, drawn as one image so that many states cost nothing."""
    names = story.state_names
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 1, len(names)))
    across = (np.arange(200) + 0.5) / 200
    states = np.array([np.searchsorted(np.cumsum(row)[:-1], across) for row in story.beliefs])
    extent = (0, 1, len(states) - 0.5, -0.5)
    axes.imshow(colours[states], aspect="auto", interpolation="nearest", extent=extent)
    axes.hlines(np.arange(len(states) - 1) + 0.5, 0, 1, color="white", linewidth=1)
    axes.set(title="Belief now", yticks=[], xticks=[0, 0.5, 1])
    listed = np.unique(np.linspace(0, len(names) - 1, _MOST_STATES).round().astype(int))
    key.axis("off")
    patches = [Patch(color=colours[state]) for state in listed]
    labels = [f" {names[state]}" for state in listed]  # a leading "_" would hide the entry
    legend = key.legend(patches, labels, loc="center", frameon=False, labelspacing=0.15)
    legend.set_in_layout(False)


def _draw_kinds(story: Story, axes: Axes, curve: Axes) -> None:
    """Arm by arm, or an even sample of them."""
    arms, kinds = story.kinds.shape
    shown = np.unique(np.linspace(0, arms - 1, _MOST_ARMS).round().astype(int))
    top = story.kinds[shown].max()
    style = {"vmin": 0, "vmax": top, "aspect": "auto", "interpolation": "nearest"}
    axes.imshow(story.kinds[shown], "Blues", **style)
    named = np.unique(np.linspace(0, kinds - 1, _MOST_NAMED).round().astype(int))
    names = [textwrap.fill(story.kind_names[kind], 9) for kind in named]
    axes.set_xticks(named, names, fontsize=7)
    sample = f", {len(shown)} arms" * (len(shown) < arms)
    axes.set(title=f"Kind now{sample} (dark: {top:.0%})", yticks=[])
    curve.plot(story.sureness.mean(axis=0), color="#08519c")
    curve.set(title="Chance of the likeliest", xlabel="step", ylim=(0, 1.05))
    curve.set_xlim(0, max(len(story.spend), min(story.problem.horizon, _STEPS)))
