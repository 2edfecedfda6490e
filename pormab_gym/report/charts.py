"""The charts of the HTML report, as PNG bytes."""

from collections.abc import Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from .._util.figures import figure, image_bytes
from .._util.text import printable
from .ranking import ScenarioRanking
from .suite_ranking import SuiteRow

_MARKERS = "osD^v<>Ph*X"

# A longer name is cut, so that the legend leaves room for the chart.
_MAX_LABEL_LENGTH = 28

# A shorter time is drawn here, because the axis of time is logarithmic.
_MIN_SECONDS = 1e-3


class _Style(NamedTuple):
    colour: ColorType
    line: str
    marker: str


def _style(agent_index: int) -> _Style:
    """Give the first ten agents dark colours and solid lines, and the next ten light and dashed."""
    # The palette holds ten hues, each as a dark colour followed by a light one.
    palette = matplotlib.colormaps["tab20"]
    lap = agent_index // 10
    return _Style(
        colour=palette((2 * agent_index + lap) % 20),
        line="--" if lap % 2 else "-",
        marker=_MARKERS[agent_index % len(_MARKERS)],
    )


class Charts:
    """Draws the charts of one report, in all of which an agent keeps its colour and marker."""

    def __init__(self, rankings: Sequence[ScenarioRanking]) -> None:
        agents = dict.fromkeys(row.agent for ranking in rankings for row in ranking.rows)
        self._styles = {agent: _style(index) for index, agent in enumerate(agents)}

    def score_against_time(self, ranking: ScenarioRanking) -> bytes:
        """Draw each agent's score, with its interval, against the time that it took."""
        with figure(5.6, 3.4) as drawing:
            axes = drawing.subplots()
            for row in ranking.finished_rows:
                style = self._styles[row.agent]
                score = ranking.score(row)
                axes.errorbar(
                    max(row.seconds, _MIN_SECONDS),
                    np.nan_to_num(score.mean),
                    yerr=np.nan_to_num(score.margin),
                    marker=style.marker,
                    color=style.colour,
                    linestyle="none",
                    label=_legend_label(row.agent),
                )
            axes.set(xscale="log", xlabel="seconds to plan or train, and act", ylabel="score")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
            _draw_upper_bound(axes)
            return _to_png(drawing, axes, "Score against time")

    def learning_curves(self, ranking: ScenarioRanking) -> bytes | None:
        """Draw a curve for each learner and training seed, or return None if there are none."""
        learners = [row for row in ranking.rows if row.training and row.training.curve]
        if not learners:
            return None
        with figure(5.6, 3.4) as drawing:
            axes = drawing.subplots()
            for row in learners:
                colour = self._styles[row.agent].colour
                for run in row.runs:
                    if run.training and run.training.curve:
                        steps, values = np.array(run.training.curve).T
                        label = _legend_label(row.agent) if run is row.runs[0] else None
                        axes.plot(steps, ranking.to_scores(values), color=colour, label=label)
            axes.set(xscale="log", xlabel="training steps", ylabel="score on training episodes")
            axes.xaxis.set_major_formatter("{x:,.0f}")
            axes.xaxis.set_minor_formatter("")
            _draw_upper_bound(axes)
            return _to_png(drawing, axes, "Learning curves, one a seed")

    def performance_profiles(self, rows: Sequence[SuiteRow]) -> bytes:
        """Draw the share of scenarios on which each agent reaches each score.

        This is Dolan and Moré's performance profile. Most planners end within a point or two of
        the bound, so the horizontal axis is logarithmic in the gap, which is 100 minus the score.
        """
        with figure(8, 3.8) as drawing:
            axes = drawing.subplots()
            gaps = np.geomspace(200, 0.01, 400)
            for row in rows:
                style = self._styles[row.agent]
                shares = (100 - row.scenario_scores <= gaps[:, None]).mean(axis=1)
                label = _legend_label(row.agent)
                axes.plot(gaps, shares, style.line, color=style.colour, label=label)
            axes.set(xscale="log", xlim=(200, 0.01), ylim=(-0.02, 1.02))
            axes.set(xlabel="score reached", ylabel="share of scenarios")
            axes.set_xticks([100, 50, 10, 5, 1, 0.1], ["0", "50", "90", "95", "99", "99.9"])
            axes.minorticks_off()
            return _to_png(drawing, axes, "Performance profiles")


def _legend_label(agent: str) -> str:
    # The space is needed because matplotlib hides a label that starts with an underscore.
    return " " + printable(agent)[:_MAX_LABEL_LENGTH]


def _draw_upper_bound(axes: Axes) -> None:
    axes.axhline(100, color="black", linestyle="--", linewidth=1, label=" upper bound")


def _to_png(drawing: Figure, axes: Axes, title: str) -> bytes:
    """Add the title, the grid and the legend, and return the picture."""
    axes.set_title(title)
    axes.grid(alpha=0.3)
    drawing.legend(loc="outside right center", frameon=False, fontsize=8, labelspacing=0.3)
    return image_bytes(drawing, "png")
