"""Predicted against observed signals. Each is predicted from its own unit's past."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..._util.arrays import Floats
from ..._util.figures import figure
from ..._util.text import printable
from ...files.pictures import FIT_PICTURE, check_ending, save_picture
from ...files.text import PathLike
from ..reading.labels import signal_labels
from ..reading.log import Log
from .em import sample
from .passes import extended, forecasts, step_work, timed
from .report import GroupFit

_WORK = 5e8  # operations; beyond that, a sample of the units is drawn
_BINS, _PERIODS, _SIGNALS = 10, 26, 6
_FEWEST = 10  # cases behind a point


class Tally:
    """Sums of the fit's forecast, the guess's, and what was seen.

    by_chance: `[fit or guess, cases or forecast or seen, bin]`.
    by_period: for each signal, `[fit or guess or seen, period]`; `cases` counts the signals.
    """

    def __init__(self, log: Log, fits: Sequence[GroupFit]) -> None:
        self.length = -(-log.n_steps // _PERIODS)
        self.by_chance, self.cases = np.zeros((2, 3, _BINS)), np.zeros(_PERIODS)
        self.by_period: dict[str, Floats] = defaultdict(lambda: np.zeros((3, _PERIODS)))
        work = sum(f.group.histories.steps * step_work(f.arm) * f.arm.n_signals for f in fits)
        for fit in fits:
            self._add(log, fit, min(_WORK / max(work, 1), 1))

    def _add(self, log: Log, fit: GroupFit, share: float) -> None:
        whole, count = fit.group.histories, fit.arm.n_signals
        few = sample(whole, max(share * whole.steps, 100), np.random.default_rng(0))
        places, lengths = few.places(), few.ends - few.firsts
        steps = places - np.repeat(few.origins, lengths) + fit.group.timing.shift
        shown = few.telling(fit.group.arm)
        periods = steps[shown].clip(0, log.n_steps - 1) // self.length
        seen, both = few.signals[places][shown, None] == np.arange(count), []
        for row, arm in zip(self.by_chance, (fit.arm, fit.group.arm), strict=True):
            chances = np.empty((len(places), count))
            forecasts(timed(extended(arm), few), few, chances)
            both.append(chances := chances[shown])
            open_ = (chances > 1e-9) & (chances < 1 - 1e-9)
            bins = (chances[open_] * _BINS).astype(int)
            row += [np.bincount(bins, own, _BINS) for own in (None, chances[open_], seen[open_])]
        self.cases += np.bincount(periods, minlength=_PERIODS)
        for signal, name in enumerate(signal_labels(fit.arm).written):
            self.by_period[name] += [
                np.bincount(periods, own[:, signal], _PERIODS) for own in (*both, seen)
            ]


def draw(log: Log, fits: Sequence[GroupFit], path: PathLike) -> None:
    check_ending(path)
    tally = Tally(log, fits)
    with figure(11, 4.2) as drawing:
        left, right = drawing.subplots(1, 2, width_ratios=(2, 3))
        _calibration(left, tally)
        _shares(right, tally, log)
        save_picture(drawing, f"Predicted and observed signals: {log}", path, FIT_PICTURE)


def _calibration(axes: Axes, tally: Tally) -> None:
    axes.plot([0, 1], [0, 1], color="lightgrey", label="perfect")
    styles = ("fit", "black", "o-"), ("guess", "grey", "s:")
    for sums, (name, colour, style) in zip(tally.by_chance, styles, strict=True):
        cases, forecast, seen = sums[:, sums[0] >= min(_FEWEST, max(sums[0].max(), 1))]
        margins = 1.96 * np.sqrt(forecast * (1 - forecast / cases)) / cases
        axes.errorbar(
            forecast / cases,
            seen / cases,
            margins,
            fmt=style,
            color=colour,
            markersize=4,
            label=name,
        )
    axes.set(xlabel="predicted chance of a signal", ylabel="how often it was seen")
    axes.set(xlim=(0, 1), ylim=(0, 1), title="By predicted chance, with 95% margins")
    axes.legend(frameon=False)


def _shares(axes: Axes, tally: Tally, log: Log) -> None:
    """Of the commonest signals, but for those that the actions alone decide."""
    used = np.flatnonzero(tally.cases)
    steps = np.minimum((used + 0.5) * tally.length - 0.5, log.n_steps - 1)
    sums = {name: own for name, own in tally.by_period.items() if not np.allclose(own, own[2])}
    commonest = sorted(sums, key=lambda name: -sums[name][2].sum())[:_SIGNALS]
    names, handles = [name for name in sums if name in commonest], []
    for index, name in enumerate(names):
        for shares, style in zip(sums[name][:, used] / tally.cases[used], "-:o", strict=True):
            axes.plot(steps, shares, style, color=f"C{index}", markersize=3)
        handles.append(Line2D([], [], color=f"C{index}", linewidth=5))
    handles += [Line2D([], [], color="black"), Line2D([], [], color="black", linestyle=":")]
    handles.append(Line2D([], [], color="black", linestyle="", marker="o", markersize=3))
    labels = [" " + printable(name)[:24] for name in (*names, "fit", "guess", "observed")]
    axes.legend(handles, labels, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda step, _: log.calendar.label(step)))
    axes.set(xlabel="step", ylabel="share of the telling signals", title="Over time")
