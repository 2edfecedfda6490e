"""A picture of predicted against observed signals, for the fit and for the guess.

Each signal is predicted one step ahead, from its own unit's past. The left panel is a calibration
plot, and the right one has each signal's share over time.
"""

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
from .filtering import predict_signals, step_work
from .report import GroupFit

# The units are sampled down so that the predictions take at most this many operations.
_MAX_WORK = 5e8
# The calibration plot divides the predicted probabilities into this many bins.
_BINS = 10
# A bin with fewer cases is too noisy to draw.
_MIN_CASES = 10
# The log's steps are pooled into at most this many periods.
_PERIODS = 26
# Only this many of the commonest signals are drawn over time.
_MAX_SIGNALS = 6

# These are the series of a tally.
_FIT, _GUESS, _OBSERVED = range(3)


class _Tally:
    """Sums of predicted and observed signals, over the steps whose signal is informative.

    Attributes:
        calibration: `[_FIT or _GUESS, sum, bin]`. The three sums are the number of cases, their
            predicted probabilities, and the number in which the signal was observed.
        by_signal: `[series, period]` for each signal's name: its predicted and observed counts.
        period_sizes: `[period]`, the number of informative signals.
        period_length: The steps in a period.
    """

    def __init__(self, log: Log, fits: Sequence[GroupFit]) -> None:
        self.calibration = np.zeros((2, 3, _BINS))
        self.by_signal: dict[str, Floats] = defaultdict(lambda: np.zeros((3, _PERIODS)))
        self.period_sizes = np.zeros(_PERIODS)
        self.period_length = -(-log.n_steps // _PERIODS)
        work = sum(
            fit.group.histories.n_steps * step_work(fit.arm) * fit.arm.n_signals for fit in fits
        )
        for fit in fits:
            self._add_group(log, fit, sampled_share=min(_MAX_WORK / max(work, 1), 1))

    def _add_group(self, log: Log, fit: GroupFit, sampled_share: float) -> None:
        group = fit.group
        n_steps = max(sampled_share * group.histories.n_steps, 100)
        sample = group.histories.sample(n_steps, np.random.default_rng(0))
        positions = sample.positions()
        origins = np.repeat(sample.origins, sample.ends - sample.firsts)
        informative = sample.is_informative(group.arm)
        steps = (positions - origins + group.timing.shift)[informative]
        periods = steps.clip(0, log.n_steps - 1) // self.period_length
        self.period_sizes += np.bincount(periods, minlength=_PERIODS)

        observed = sample.signals[positions][informative, None] == np.arange(fit.arm.n_signals)
        by_series = {  # Each is [step, signal].
            _FIT: predict_signals(fit.arm, sample)[informative],
            _GUESS: predict_signals(group.arm, sample)[informative],
            _OBSERVED: observed,
        }
        for series in (_FIT, _GUESS):
            predicted = by_series[series]
            uncertain = (predicted > 1e-9) & (predicted < 1 - 1e-9)
            bins = (predicted[uncertain] * _BINS).astype(int)
            self.calibration[series] += [
                np.bincount(bins, weights, _BINS)
                for weights in (None, predicted[uncertain], observed[uncertain])
            ]
        for signal, name in enumerate(signal_labels(fit.arm).written):
            for series, values in by_series.items():
                self.by_signal[name][series] += np.bincount(periods, values[:, signal], _PERIODS)


def draw(log: Log, fits: Sequence[GroupFit], path: PathLike) -> None:
    check_ending(path)
    tally = _Tally(log, fits)
    with figure(11, 4.2) as drawing:
        left, right = drawing.subplots(1, 2, width_ratios=(2, 3))
        _draw_calibration(left, tally)
        _draw_shares(right, tally, log)
        save_picture(drawing, f"Predicted and observed signals: {log}", path, FIT_PICTURE)


def _draw_calibration(axes: Axes, tally: _Tally) -> None:
    axes.plot([0, 1], [0, 1], color="lightgrey", label="perfect")
    styles = (_FIT, "fit", "black", "o-"), (_GUESS, "guess", "grey", "s:")
    for series, name, colour, style in styles:
        cases, _, _ = sums = tally.calibration[series]
        is_drawn = cases >= min(_MIN_CASES, max(cases.max(), 1))
        cases, predicted, observed = sums[:, is_drawn]
        margins = 1.96 * np.sqrt(predicted * (1 - predicted / cases)) / cases
        axes.errorbar(
            predicted / cases,
            observed / cases,
            margins,
            fmt=style,
            color=colour,
            markersize=4,
            label=name,
        )
    axes.set(xlabel="predicted chance of a signal", ylabel="how often it was seen")
    axes.set(xlim=(0, 1), ylim=(0, 1), title="By predicted chance, with 95% margins")
    axes.legend(frameon=False)


def _draw_shares(axes: Axes, tally: _Tally, log: Log) -> None:
    """Draw the commonest signals over time, except those that the actions alone decide."""
    periods = np.flatnonzero(tally.period_sizes)
    midpoints = np.minimum((periods + 0.5) * tally.period_length - 0.5, log.n_steps - 1)
    counts = {
        name: by_series
        for name, by_series in tally.by_signal.items()
        if not np.allclose(by_series, by_series[_OBSERVED])
    }
    commonest = sorted(counts, key=lambda name: -counts[name][_OBSERVED].sum())[:_MAX_SIGNALS]
    names = [name for name in counts if name in commonest]
    handles = []
    for index, name in enumerate(names):
        for series, style in ((_FIT, "-"), (_GUESS, ":"), (_OBSERVED, "o")):
            shares = counts[name][series, periods] / tally.period_sizes[periods]
            axes.plot(midpoints, shares, style, color=f"C{index}", markersize=3)
        handles.append(Line2D([], [], color=f"C{index}", linewidth=5))
    handles += [
        Line2D([], [], color="black"),
        Line2D([], [], color="black", linestyle=":"),
        Line2D([], [], color="black", linestyle="", marker="o", markersize=3),
    ]
    labels = [" " + printable(name)[:24] for name in (*names, "fit", "guess", "observed")]
    axes.legend(handles, labels, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda step, _: log.calendar.label(step)))
    axes.set(xlabel="step", ylabel="share of the telling signals", title="Over time")
