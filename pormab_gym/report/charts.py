"""The report's charts, as PNG bytes."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._util.figures import figure, image_bytes
from .._util.text import printable
from .ranking import Board, SuiteRow

_MARKERS = "osD^v<>Ph*X"


class Charts:
    """Each agent keeps its colour and marker in every chart."""

    def __init__(self, boards: Sequence[Board]) -> None:
        agents = dict.fromkeys(row.agent for board in boards for row in board.rows)
        palette = matplotlib.colormaps["tab20"]
        self._colours = {a: palette((2 * i + i // 10) % 20) for i, a in enumerate(agents)}
        self._lines = {agent: "--" if i // 10 % 2 else "-" for i, agent in enumerate(agents)}
        self._markers = {agent: _MARKERS[i % len(_MARKERS)] for i, agent in enumerate(agents)}

    def score_and_time(self, board: Board) -> bytes:
        with figure(5.6, 3.4) as drawing:
            axes = drawing.subplots()
            for row in board.rows:
                if row.error is None:
                    axes.errorbar(
                        max(row.seconds, 1e-3),
                        *np.nan_to_num(board.score(row)),
                        marker=self._markers[row.agent],
                        color=self._colours[row.agent],
                        linestyle="none",
                        label=_label(row.agent),
                    )
            axes.set(xscale="log", xlabel="seconds to plan or train, and act", ylabel="score")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
            return _finish(drawing, axes, "Score against time")

    def learning_curves(self, board: Board) -> bytes | None:
        rows = [row for row in board.rows if row.runs[0].training and row.runs[0].training.curve]
        if not rows:
            return None
        with figure(5.6, 3.4) as drawing:
            axes = drawing.subplots()
            for row in rows:
                for index, run in enumerate(row.runs):
                    if run.training and run.training.curve:
                        steps, values = np.array(run.training.curve).T
                        label = None if index else _label(row.agent)
                        colour = self._colours[row.agent]
                        axes.plot(steps, board.scores(values), color=colour, label=label)
            axes.set(xscale="log", xlabel="training steps", ylabel="score on training episodes")
            axes.xaxis.set_major_formatter("{x:,.0f}")
            axes.xaxis.set_minor_formatter("")
            return _finish(drawing, axes, "Learning curves, one a seed")

    def profiles(self, rows: Sequence[SuiteRow]) -> bytes:
        """Dolan and Moré's performance profile, on scores."""
        with figure(8, 3.8) as drawing:
            axes = drawing.subplots()
            # Most planners end within a point or two of the bound, so the scale is of the gap.
            gaps = np.geomspace(200, 0.01, 400)
            for row in rows:
                shares = (100 - row.scores <= gaps[:, None]).mean(axis=1)
                line, colour = self._lines[row.agent], self._colours[row.agent]
                axes.plot(gaps, shares, line, color=colour, label=_label(row.agent))
            axes.set(xscale="log", xlim=(200, 0.01), ylim=(-0.02, 1.02))
            axes.set(xlabel="score reached", ylabel="share of scenarios")
            axes.set_xticks([100, 50, 10, 5, 1, 0.1], ["0", "50", "90", "95", "99", "99.9"])
            axes.minorticks_off()
            return _finish(drawing, axes, "Performance profiles", bound=False)


def _label(agent: str) -> str:
    return " " + printable(agent)[:28]  # a leading "_" would hide it from the legend


def _finish(drawing: Figure, axes: Axes, title: str, bound: bool = True) -> bytes:
    if bound:
        axes.axhline(100, color="black", linestyle="--", linewidth=1, label=" upper bound")
    axes.set_title(title)
    axes.grid(alpha=0.3)
    drawing.legend(loc="outside right center", frameon=False, fontsize=8, labelspacing=0.3)
    return image_bytes(drawing, "png")
