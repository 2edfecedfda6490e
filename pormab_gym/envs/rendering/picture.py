"""The `rgb_array` rendering.

Laying a figure out and drawing its axes takes ten times as long as the rest. So that is kept for as
long as the `Stage` stays the same, and each frame draws only its data on top.
"""

import functools
import math
import textwrap
import threading
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from numpy.typing import NDArray

from ..._util.figures import figure, our_style
from ...model.budget import described
from ...model.problem import budget_of
from .story import Story

_STEPS, _JUMP = 200, 50  # the most recent ones that are shown, and by how many that window moves
_MOST_STATES = 8  # in a legend
_MOST_NAMED, _MOST_ARMS = 4, 300  # kinds on an axis, and arms that get a line of pixels each
_drawing = threading.Lock()


class Stage(NamedTuple):
    """All that the axes, scales and labels depend on."""

    labels: tuple[str, ...]
    state_names: tuple[str, ...]
    kind_names: tuple[str, ...]
    arms: int
    first: int  # step
    span: int
    ends: tuple[int, int]  # of the colour scale for states
    dearest: float  # the same for costs
    surest: float  # and for kinds
    budgets: tuple[float, ...]  # from the first step that is shown, or one for all
    budget_text: str
    most_budget: float


def render_picture(story: Story) -> NDArray[np.uint8]:
    """`[560, 1008, 3]`: both are multiples of 16, as video encoders want."""
    with _drawing, our_style():
        return _scene(_stage_of(story)).frame(story)


def _stage_of(story: Story) -> Stage:
    problem, steps, budget = story.problem, len(story.spend), budget_of(story.problem)
    first = max(-(-(steps - _STEPS) // _JUMP) * _JUMP, 0)
    dearest = max(float(arm.costs.max()) for arm in problem.arm_types)
    if problem.n_arms > len(story.labels) and story.costs.any():  # means are lower
        dearest /= 2 ** math.floor(math.log2(dearest / story.costs.max()) + 1e-9)
    return Stage(
        tuple(story.labels),
        tuple(story.state_names),
        tuple(story.kind_names),
        problem.n_arms,
        first,
        min(problem.horizon, _STEPS),
        _shown_states(story),
        dearest or 1.0,
        2.0 ** min(math.ceil(math.log2(story.kinds.max())), 0),
        tuple(budget[first : first + _STEPS + 1]) if isinstance(budget, np.ndarray) else (budget,),
        described(budget),
        problem.tables.budget,
    )


def _shown_states(story: Story) -> tuple[int, int]:
    """Among many states, an episode may keep to a few."""
    last = len(story.state_names) - 1
    if last < _MOST_STATES or np.ptp(story.levels) < 1e-9:
        return 0, last
    size = max(last // _MOST_STATES, 1)  # in steps, so that the scale seldom changes
    low, high = story.levels.min() * last / size, story.levels.max() * last / size
    return int(low) * size, min(math.ceil(high) * size, last)


class _Scene:
    def __init__(self, stage: Stage) -> None:
        self._stage, self._moving = stage, list[Artist]()
        with figure(10.08, 5.6) as drawing:
            self._title = drawing.suptitle("Title", fontweight="bold")
            widths = [4, 4, 2, 3] if len(stage.kind_names) > 1 else [5, 5, 2]
            panels = drawing.subplots(2, len(widths), width_ratios=widths, height_ratios=[5, 1.2])
            (levels, costs, now), (blank, spend, key) = panels[:, :3]
            self._add_history(levels, costs, blank)
            self._add_spend(spend)
            for axes in (levels, costs, spend):
                axes.set_xlim(stage.first, stage.first + stage.span + 1)
            self._add_beliefs(now, key)
            if len(stage.kind_names) > 1:
                self._add_kinds(*panels[:, 3])
            edges = [edge for axes in panels.flat if axes.axison for edge in axes.spines.values()]
            self._moving += [*edges, self._title]
            for artist in self._moving:
                artist.set_animated(True)
            canvas: Any = drawing.canvas
            canvas.draw()
            self._canvas, self._background = canvas, canvas.copy_from_bbox(drawing.bbox)

    def _image(
        self, axes: Axes, colours: str, low: float, high: float, right: float = 1
    ) -> AxesImage:
        extent = 0, right, len(self._stage.labels) - 0.5, -0.5
        style: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest", "extent": extent}
        image = axes.imshow(
            [[0]], colours, vmin=low, vmax=high, interpolation_stage="rgba", **style
        )
        axes.set_autoscale_on(False)
        self._moving.append(image)
        return image

    def _add_history(self, levels: Axes, costs: Axes, blank: Axes) -> None:
        stage, drawing, rows = self._stage, blank.figure, len(self._stage.labels)
        names, grouped = stage.state_names, stage.arms > rows
        low, high = np.divide(stage.ends, max(len(names) - 1, 1))
        self._levels = self._image(levels, "viridis", low, high or 1)
        self._costs = self._image(costs, "Oranges", 0, stage.dearest)
        blank.axis("off")
        bar = drawing.colorbar(
            self._levels, blank.inset_axes((0.1, 0.85, 0.8, 0.18)), location="bottom"
        )
        bar.set_ticks([low, high or 1], labels=[names[end] for end in stage.ends])
        bar.ax.set_title("expected state", fontsize=9, pad=3)
        bar = drawing.colorbar(
            self._costs, blank.inset_axes((0.1, 0.15, 0.8, 0.18)), location="bottom"
        )
        bar.set_label("mean cost of an arm's action" if grouped else "cost of the action")
        levels.set(title="Beliefs", xlabel="step", ylabel="arms" if grouped else "arm")
        levels.set_yticks(range(rows), stage.labels)
        costs.set(title="Actions", yticks=[])

    def _add_spend(self, axes: Axes) -> None:
        stage, dashed = self._stage, dict[str, Any](color="black", ls="--", lw=1)
        self._spend = axes.stairs([0], [0, 1], fill=True, color="#e6833a")
        if len(stage.budgets) > 1:
            edges = stage.first + np.arange(len(stage.budgets) + 1)
            line: Artist = axes.stairs(stage.budgets, edges, baseline=None, **dashed)
        else:
            line = axes.axhline(stage.budgets[0], **dashed)
        self._moving += [self._spend, line]
        axes.set(ylim=(0, 1.2 * stage.most_budget or 1), xlabel="step")
        axes.set_title(f"Spend (dashed: the budget of {stage.budget_text})")

    def _add_beliefs(self, axes: Axes, key: Axes) -> None:
        """Stacked bars, drawn as one image so that many states cost nothing."""
        names, rows = self._stage.state_names, len(self._stage.labels)
        self._now = self._image(axes, "viridis", 0, max(len(names) - 1, 1))
        self._moving.append(
            axes.hlines(np.arange(rows - 1) + 0.5, 0, 1, color="white", linewidth=1)
        )
        axes.set(title="Belief now", yticks=[], xticks=[0, 0.5, 1])
        colours = matplotlib.colormaps["viridis"](np.linspace(0, 1, len(names)))
        listed = np.unique(np.linspace(0, len(names) - 1, _MOST_STATES).round().astype(int))
        key.axis("off")
        patches = [Patch(color=colours[state]) for state in listed]
        labels = [f" {names[state]}" for state in listed]  # a leading "_" would hide the entry
        legend = key.legend(patches, labels, loc="center", frameon=False, labelspacing=0.15)
        legend.set_in_layout(False)

    def _add_kinds(self, axes: Axes, curve: Axes) -> None:
        """Arm by arm, or an even sample of them."""
        stage, kinds = self._stage, len(self._stage.kind_names)
        self._arms = np.unique(np.linspace(0, stage.arms - 1, _MOST_ARMS).round().astype(int))
        self._kinds = self._image(axes, "Blues", 0, stage.surest, kinds)
        named = np.unique(np.linspace(0, kinds - 1, _MOST_NAMED).round().astype(int))
        names = [textwrap.fill(stage.kind_names[kind], 9) for kind in named]
        axes.set_xticks(named + 0.5, names, fontsize=7)
        sample = f", {len(self._arms)} arms" * (len(self._arms) < stage.arms)
        axes.set(title=f"Kind now{sample} (dark: {stage.surest:.0%})", yticks=[])
        (self._sureness,) = curve.plot([], color="#08519c")
        self._moving.append(self._sureness)
        curve.set(title="Chance of the likeliest", xlabel="step", ylim=(0, 1.05))
        curve.set_xlim(0, stage.first + stage.span)

    def frame(self, story: Story) -> NDArray[np.uint8]:
        first, steps, rows = self._stage.first, len(story.spend), len(story.labels)
        self._title.set_text(story.title)
        self._levels.set_data(story.levels[:, first:])
        self._levels.set_extent((first, steps + 1, rows - 0.5, -0.5))
        self._costs.set_data(story.costs[:, first:] if steps else np.zeros((rows, 1)))
        self._costs.set_extent((first, max(steps, 1), rows - 0.5, -0.5))
        self._spend.set_data(
            story.spend[first:] if steps else [0], np.arange(first, max(steps, 1) + 1)
        )
        across = (np.arange(200) + 0.5) / 200
        self._now.set_data([np.searchsorted(np.cumsum(row)[:-1], across) for row in story.beliefs])
        if len(story.kind_names) > 1:
            self._kinds.set_data(story.kinds[self._arms])
            self._sureness.set_data(np.arange(steps + 1), story.sureness.mean(axis=0))
        self._canvas.restore_region(self._background)
        for artist in self._moving:
            self._canvas.figure.draw_artist(artist)
        return np.asarray(self._canvas.buffer_rgba())[..., :3].copy()


_scene = functools.lru_cache(maxsize=4)(_Scene)
