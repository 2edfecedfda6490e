"""The `rgb_array` rendering.

Laying a figure out and drawing its axes takes ten times as long as drawing its data. So a figure
is reused for as long as its `_Layout` stays the same, and each frame only draws the data over a
saved background. Scales change in coarse steps, so that a layout lasts for many frames.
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

from ..._util.arrays import Ints
from ..._util.figures import figure, our_style
from ...model.budget import described
from ...model.problem import budget_of
from .summary import EpisodeSummary

# The history shows at most this many recent steps.
_STEPS_SHOWN = 200

# That window moves on by this many steps at a time.
_WINDOW_STRIDE = 50

# The legend has room for this many states.
_MAX_LEGEND_STATES = 8

# The axis of the kinds has room for this many names.
_MAX_NAMED_KINDS = 4

# The panel of the kinds has room for this many arms, at one line of pixels each.
_MAX_KIND_ARMS = 300

# The stacked bar of a belief is drawn with this many cells.
_BELIEF_BAR_CELLS = 200

# All envs share the cached figures, so only one thread may draw at a time.
_drawing_lock = threading.Lock()


class _Layout(NamedTuple):
    """Everything that the axes, scales and labels depend on."""

    row_names: tuple[str, ...]
    state_names: tuple[str, ...]
    kind_names: tuple[str, ...]
    n_arms: int
    first_step: int
    n_steps_shown: int
    state_range: tuple[int, int]  # the states at the two ends of their colour scale
    max_cost: float  # the top of the colour scale for costs
    max_kind_belief: float  # the top of the colour scale for kinds
    budgets: tuple[float, ...]  # one for each step from `first_step`, or one for all steps
    budget_text: str
    max_budget: float


def render_picture(summary: EpisodeSummary) -> NDArray[np.uint8]:
    """Return an RGB array `[560, 1008, 3]`. Video encoders want such multiples of 16."""
    with _drawing_lock, our_style():
        return _figure_for(_layout_of(summary)).draw_frame(summary)


def _layout_of(summary: EpisodeSummary) -> _Layout:
    problem = summary.problem
    first_step = max(math.ceil((summary.n_steps - _STEPS_SHOWN) / _WINDOW_STRIDE), 0)
    first_step *= _WINDOW_STRIDE
    max_cost = max(float(arm.costs.max()) for arm in problem.arm_types)
    if problem.n_arms > len(summary.row_names) and summary.costs.any():
        # A row's mean cost is far below the dearest action's, so halve the scale until it fits.
        max_cost /= 2 ** math.floor(math.log2(max_cost / summary.costs.max()) + 1e-9)
    budget = budget_of(problem)
    if isinstance(budget, np.ndarray):
        budgets = tuple(budget[first_step : first_step + _STEPS_SHOWN + 1])
    else:
        budgets = (budget,)
    return _Layout(
        row_names=tuple(summary.row_names),
        state_names=tuple(summary.state_names),
        kind_names=tuple(summary.kind_names),
        n_arms=problem.n_arms,
        first_step=first_step,
        n_steps_shown=min(problem.horizon, _STEPS_SHOWN),
        state_range=_state_range(summary),
        max_cost=max_cost or 1.0,
        max_kind_belief=2.0 ** min(math.ceil(math.log2(summary.kind_beliefs.max())), 0),
        budgets=budgets,
        budget_text=described(budget),
        max_budget=problem.tables.budget,
    )


def _state_range(summary: EpisodeSummary) -> tuple[int, int]:
    """If there are many states, narrow the colour scale to those that the episode has reached."""
    last_state = len(summary.state_names) - 1
    if last_state < _MAX_LEGEND_STATES or np.ptp(summary.expected_states) < 1e-9:
        return 0, last_state
    stride = max(last_state // _MAX_LEGEND_STATES, 1)
    low = summary.expected_states.min() * last_state / stride
    high = summary.expected_states.max() * last_state / stride
    return int(low) * stride, min(math.ceil(high) * stride, last_state)


def _evenly_spaced(count: int, limit: int) -> Ints:
    """Return at most `limit` indices, spread evenly over `count` items."""
    return np.unique(np.linspace(0, count - 1, limit).round().astype(np.int64))


class _EpisodeFigure:
    """A figure whose background is drawn once, and whose animated artists are redrawn each frame.

    Its columns show the history of the beliefs, the history of the actions, the current beliefs
    and, if there are any, the hidden kinds. Each column has a small second panel under it.
    """

    def __init__(self, layout: _Layout) -> None:
        self._layout = layout
        self._animated: list[Artist] = []
        has_kinds = len(layout.kind_names) > 1
        widths = [4, 4, 2, 3] if has_kinds else [5, 5, 2]
        with figure(10.08, 5.6) as drawing:
            self._title = drawing.suptitle("Title", fontweight="bold")
            panels = drawing.subplots(2, len(widths), width_ratios=widths, height_ratios=[5, 1.2])
            state_axes, cost_axes, belief_axes = panels[0, :3]
            colour_bar_axes, spend_axes, legend_axes = panels[1, :3]
            self._add_history(state_axes, cost_axes, colour_bar_axes)
            self._add_spend(spend_axes)
            for axes in (state_axes, cost_axes, spend_axes):
                axes.set_xlim(layout.first_step, layout.first_step + layout.n_steps_shown + 1)
            self._add_beliefs(belief_axes, legend_axes)
            if has_kinds:
                self._add_kinds(panels[0, 3], panels[1, 3])
            # The data would cover the panels' borders, so those are redrawn after it.
            spines = [
                spine for axes in panels.flat if axes.axison for spine in axes.spines.values()
            ]
            self._animated += [*spines, self._title]
            for artist in self._animated:
                artist.set_animated(True)
            canvas: Any = drawing.canvas
            canvas.draw()
            self._canvas = canvas
            self._background = canvas.copy_from_bbox(drawing.bbox)

    def draw_frame(self, summary: EpisodeSummary) -> NDArray[np.uint8]:
        """Draw the episode's data over the background, and return the pixels."""
        first_step = self._layout.first_step
        n_steps = summary.n_steps
        n_rows = len(summary.row_names)
        # Before the first step there are no actions, and one empty step stands in for them.
        costs = summary.costs[:, first_step:] if n_steps else np.zeros((n_rows, 1))
        spend = summary.spend[first_step:] if n_steps else np.zeros(1)
        last_edge = max(n_steps, 1)

        self._title.set_text(summary.title)
        self._state_image.set_data(summary.expected_states[:, first_step:])
        self._state_image.set_extent((first_step, n_steps + 1, n_rows - 0.5, -0.5))
        self._cost_image.set_data(costs)
        self._cost_image.set_extent((first_step, last_edge, n_rows - 0.5, -0.5))
        self._spend_stairs.set_data(spend, np.arange(first_step, last_edge + 1))
        quantiles = (np.arange(_BELIEF_BAR_CELLS) + 0.5) / _BELIEF_BAR_CELLS
        self._belief_image.set_data(
            [np.searchsorted(np.cumsum(belief)[:-1], quantiles) for belief in summary.beliefs]
        )
        if summary.has_kinds:
            self._kind_image.set_data(summary.kind_beliefs[self._kind_arms])
            confidence = summary.kind_confidence.mean(axis=0)
            self._confidence_line.set_data(np.arange(n_steps + 1), confidence)

        self._canvas.restore_region(self._background)
        for artist in self._animated:
            self._canvas.figure.draw_artist(artist)
        return np.asarray(self._canvas.buffer_rgba())[..., :3].copy()

    def _add_image(
        self, axes: Axes, colour_map: str, low: float, high: float, width: float = 1
    ) -> AxesImage:
        image = axes.imshow(
            [[0]],
            colour_map,
            vmin=low,
            vmax=high,
            aspect="auto",
            interpolation="nearest",
            interpolation_stage="rgba",
            extent=(0, width, len(self._layout.row_names) - 0.5, -0.5),
        )
        axes.set_autoscale_on(False)
        self._animated.append(image)
        return image

    def _add_history(self, state_axes: Axes, cost_axes: Axes, colour_bar_axes: Axes) -> None:
        layout = self._layout
        names = layout.state_names
        rows_are_means = layout.n_arms > len(layout.row_names)
        low, high = np.divide(layout.state_range, max(len(names) - 1, 1))
        self._state_image = self._add_image(state_axes, "viridis", low, high or 1)
        self._cost_image = self._add_image(cost_axes, "Oranges", 0, layout.max_cost)

        colour_bar_axes.axis("off")
        drawing = colour_bar_axes.figure
        upper_slot = colour_bar_axes.inset_axes((0.1, 0.85, 0.8, 0.18))
        state_bar = drawing.colorbar(self._state_image, upper_slot, location="bottom")
        state_bar.set_ticks([low, high or 1], labels=[names[end] for end in layout.state_range])
        state_bar.ax.set_title("expected state", fontsize=9, pad=3)
        lower_slot = colour_bar_axes.inset_axes((0.1, 0.15, 0.8, 0.18))
        cost_bar = drawing.colorbar(self._cost_image, lower_slot, location="bottom")
        cost_bar.set_label(
            "mean cost of an arm's action" if rows_are_means else "cost of the action"
        )

        state_axes.set(title="Beliefs", xlabel="step", ylabel="arms" if rows_are_means else "arm")
        state_axes.set_yticks(range(len(layout.row_names)), layout.row_names)
        cost_axes.set(title="Actions", yticks=[])

    def _add_spend(self, axes: Axes) -> None:
        layout = self._layout
        dashed: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
        self._spend_stairs = axes.stairs([0], [0, 1], fill=True, color="#e6833a")
        if len(layout.budgets) > 1:
            edges = layout.first_step + np.arange(len(layout.budgets) + 1)
            budget_line: Artist = axes.stairs(layout.budgets, edges, baseline=None, **dashed)
        else:
            budget_line = axes.axhline(layout.budgets[0], **dashed)
        self._animated += [self._spend_stairs, budget_line]
        axes.set(ylim=(0, 1.2 * layout.max_budget or 1), xlabel="step")
        axes.set_title(f"Spend (dashed: the budget of {layout.budget_text})")

    def _add_beliefs(self, axes: Axes, legend_axes: Axes) -> None:
        """Add stacked bars. They are drawn as one image, so that many states take no longer."""
        names = self._layout.state_names
        self._belief_image = self._add_image(axes, "viridis", 0, max(len(names) - 1, 1))
        row_borders = np.arange(len(self._layout.row_names) - 1) + 0.5
        self._animated.append(axes.hlines(row_borders, 0, 1, color="white", linewidth=1))
        axes.set(title="Belief now", yticks=[], xticks=[0, 0.5, 1])

        colours = matplotlib.colormaps["viridis"](np.linspace(0, 1, len(names)))
        states = _evenly_spaced(len(names), _MAX_LEGEND_STATES)
        patches = [Patch(color=colours[state]) for state in states]
        # Matplotlib hides a label that starts with an underscore, so each starts with a space.
        labels = [f" {names[state]}" for state in states]
        legend_axes.axis("off")
        legend = legend_axes.legend(patches, labels, loc="center", frameon=False, labelspacing=0.15)
        legend.set_in_layout(False)

    def _add_kinds(self, axes: Axes, confidence_axes: Axes) -> None:
        """Add the beliefs about the kinds, for every arm or for an even sample of the arms."""
        layout = self._layout
        n_kinds = len(layout.kind_names)
        self._kind_arms = _evenly_spaced(layout.n_arms, _MAX_KIND_ARMS)
        self._kind_image = self._add_image(axes, "Blues", 0, layout.max_kind_belief, n_kinds)
        named_kinds = _evenly_spaced(n_kinds, _MAX_NAMED_KINDS)
        names = [textwrap.fill(layout.kind_names[kind], 9) for kind in named_kinds]
        axes.set_xticks(named_kinds + 0.5, names, fontsize=7)
        title = "Kind now"
        if len(self._kind_arms) < layout.n_arms:
            title += f", {len(self._kind_arms)} arms"
        axes.set(title=f"{title} (dark: {layout.max_kind_belief:.0%})", yticks=[])

        (self._confidence_line,) = confidence_axes.plot([], color="#08519c")
        self._animated.append(self._confidence_line)
        confidence_axes.set(title="Chance of the likeliest", xlabel="step", ylim=(0, 1.05))
        confidence_axes.set_xlim(0, layout.first_step + layout.n_steps_shown)


# A few figures are kept, so that envs of different problems can be rendered in turn.
_figure_for = functools.lru_cache(maxsize=4)(_EpisodeFigure)
