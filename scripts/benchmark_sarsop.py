"""`arm_value` beside SARSOP: the time to reach a precision, and the width reached in a time.

Both solvers prove an interval around a POMDP's value, so their intervals must overlap.
"""

import functools
import math
import re
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from timing import Comparison, agree, print_header, print_row, timed

import pormab_gym as pg
from pormab_gym._util.figures import figure, image_bytes

# In a race to a precision, SARSOP is stopped after this many seconds.
_SARSOP_TIME_CAP = 20

# On the published files, both solvers stop at this width.
_FILE_TOLERANCE = 1e-3

# Our curve of width against time has a separate run for each of these limits, in seconds.
_TIME_LIMITS = (0.1, 0.3, 1, 3, 10)

# The table compares the widths at these times, in seconds.
_COMPARED_TIMES = (1, 10)

_PICTURE = Path(__file__).parents[1] / "docs" / "images" / "widths.png"
_PICTURE_COLUMNS = 4

# A line of SARSOP's progress has the time, trials, backups, lower bound, upper bound, precision,
# alpha vectors and beliefs. The groups are the time and the two bounds.
_PROGRESS_LINE = re.compile(r"(?m)^ *([\d.]+) +\d+ +\d+ +(\S+) +(\S+) +\S+ +\d+ +\d+")


class Snapshot(NamedTuple):
    """The interval that a solver has proven after some time."""

    seconds: float
    lower: float
    upper: float

    @property
    def width(self) -> float:
        return self.upper - self.lower


class RaceTimes(NamedTuple):
    """The seconds that each solver took to reach a precision, and whether SARSOP reached it."""

    ours: float
    theirs: float
    sarsop_converged: bool


class Curves(NamedTuple):
    """Both solvers' intervals on one file, in order of time."""

    ours: list[Snapshot]
    theirs: list[Snapshot]


def run_sarsop(binary: Path, path: Path, tol: float, seconds: float) -> list[Snapshot]:
    """Return SARSOP's reports of its progress, or an empty list if it refuses the file.

    The times are by its own clock, which leaves out reading the file.
    """
    command = [str(binary), "--precision", f"{tol:.10f}", "--timeout", str(seconds), "arm.pomdp"]
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(path, Path(folder) / "arm.pomdp")
        finished = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return [Snapshot(*map(float, fields)) for fields in _PROGRESS_LINE.findall(finished.stdout)]


def _printing_error(sarsop: Snapshot) -> float:
    """Return the error of SARSOP's figures, which it prints with six digits."""
    return 1e-5 * max(abs(sarsop.lower), abs(sarsop.upper))


def _overlap(ours: Snapshot, sarsop: Snapshot) -> bool:
    error = _printing_error(sarsop)
    return ours.lower <= sarsop.upper + error and sarsop.lower - error <= ours.upper


def _discounted_problems(paths: Iterable[Path]) -> Iterator[tuple[Path, pg.Problem]]:
    """Read .pomdp files, skipping invalid ones and those without a discount, as SARSOP needs."""
    for path in sorted(paths):
        try:
            problem = pg.read_pomdp(path)
        except pg.PormabError:
            continue
        if problem.discount < 1:
            yield path, problem


def _warm_up() -> None:
    """Compile the kernels, for a partially observed arm and for a fully observed one."""
    arm = pg.make_problem().arms[0]
    pg.arm_value(arm, 0.95, 0.5)
    pg.arm_value(arm.replace(signals=np.tile(np.eye(3), (3, 1, 1)), signal_from="next"), 0.95)


def _race_to_precision(
    binary: Path, arm: pg.Arm, discount: float, price: float, tol: float
) -> RaceTimes:
    """Time both solvers on one arm. Each time includes reading the same .pomdp file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "arm.pomdp"
        pg.write_pomdp(arm, path, discount, price)
        their_seconds, reports = timed(lambda: run_sarsop(binary, path, tol, _SARSOP_TIME_CAP))
        theirs = reports[-1]
        sarsop_converged = theirs.width - _printing_error(theirs) <= tol
        if not sarsop_converged and their_seconds < _SARSOP_TIME_CAP:
            raise SystemExit(f"SARSOP stopped early, at {theirs}")
        our_seconds, interval = timed(
            lambda: pg.arm_value(pg.read_pomdp(path).arms[0], discount, tol=tol)
        )
    ours = Snapshot(our_seconds, interval.lower, interval.upper)
    agree(interval.converged or not sarsop_converged, "only SARSOP reached the precision")
    agree(_overlap(ours, theirs), f"{ours} and {theirs}")
    return RaceTimes(our_seconds, min(their_seconds, _SARSOP_TIME_CAP), sarsop_converged)


def outreach_arms(binary: Path) -> Comparison:
    """Race to 0.1% of the value on 20 outreach arms of 3 to 5 states.

    The arms take their signals from the next state, so that the file needs no enlarged state.
    """
    _warm_up()
    discount = 0.95
    races = []
    for index in range(20):
        problem = pg.make_problem(arms=20, states=3 + index % 3)
        arm = problem.arms[index].replace(signal_from="next")
        # At a price between the states' indices, acting pays at some beliefs and not at others.
        indices = pg.whittle_indices(arm, np.eye(arm.n_states), discount, points=50)[:, 0]
        price = float(indices.max() + max(indices.min(), 0)) / 2
        tol = 1e-3 * abs(pg.arm_value(arm, discount, price, tol=0.05).lower)
        agree(pg.arm_value(arm, discount, price, tol=tol).converged, "we did not reach 0.1%")
        races.append(_race_to_precision(binary, arm, discount, price, tol))
    capped = sum(not times.sarsop_converged for times in races)
    return Comparison(
        ours=statistics.median(times.ours for times in races),
        theirs=statistics.median(times.theirs for times in races),
        ratio=statistics.median(times.theirs / times.ours for times in races),
        note=f"SARSOP hit its cap on {capped} of 20",
    )


def published_files(binary: Path, folder: Path) -> Comparison:
    """Race to a width of 0.001 on the published files that SARSOP solves within its cap."""
    _warm_up()
    races = []
    for _, problem in _discounted_problems(folder.glob("*.pomdp")):
        times = _race_to_precision(binary, problem.arms[0], problem.discount, 0, _FILE_TOLERANCE)
        if times.sarsop_converged:
            races.append(times)
    ours = statistics.geometric_mean(times.ours for times in races)
    theirs = statistics.geometric_mean(times.theirs for times in races)
    ratios = [times.theirs / times.ours for times in races]
    note = f"{len(races)} files, from {min(ratios):.2g} to {max(ratios):.3g}"
    return Comparison(ours, theirs, theirs / ours, note)


def widths(binary: Path, folder: Path) -> None:
    """Print both solvers' widths after 1 s and 10 s, and redraw the picture in the docs.

    Run it with NUMBA_NUM_THREADS=1, because SARSOP uses one core.
    """
    # This compiles the kernels.
    pg.arm_value(pg.make_problem().arms[0], 0.95)
    paths = [path for path in folder.iterdir() if path.suffix.lower() == ".pomdp"]
    curves_of_file = {}
    fingerprints = set()
    file_count = 0
    for path, problem in _discounted_problems(paths):
        theirs = run_sarsop(binary, path, _FILE_TOLERANCE, _TIME_LIMITS[-1])
        if not theirs:
            continue
        ours = _our_curve(problem)
        agree(all(_overlap(snapshot, theirs[-1]) for snapshot in ours), path.name)
        file_count += 1
        # Some problems are published under several names, and are shown once.
        if problem.fingerprint not in fingerprints:
            fingerprints.add(problem.fingerprint)
            curves_of_file[path.stem] = Curves(ours, theirs)

    print_header("File", "Ours at 1 s", "SARSOP", "Ours at 10 s", "SARSOP")
    wider_on = []
    hard_files = {}
    for name, curves in curves_of_file.items():
        cells = []
        for seconds in _COMPARED_TIMES:
            our_width = _our_width(curves.ours, seconds)
            their_width = _their_width(curves.theirs, seconds)
            cells += [f"{our_width:.3g}", f"{their_width:.3g}"]
            if our_width > max(their_width, _FILE_TOLERANCE):
                wider_on.append(f"{name} at {seconds} s")
        if _our_width(curves.ours, _COMPARED_TIMES[0]) > _FILE_TOLERANCE:
            hard_files[name] = curves
            print_row(name, *cells)
    print(f"\nAll {file_count} intervals overlap.", end=" ")
    print(f"Ours is wider on: {', '.join(wider_on) or 'none'}.")
    _draw_widths(hard_files)


def _our_curve(problem: pg.Problem) -> list[Snapshot]:
    """Solve afresh with each of the time limits, until a run converges."""
    curve = []
    for limit in _TIME_LIMITS:
        solve = functools.partial(pg.arm_value, problem.arms[0], problem.discount, time_limit=limit)
        seconds, interval = timed(solve)
        curve.append(Snapshot(seconds, interval.lower, interval.upper))
        if interval.converged:
            break
    return curve


def _our_width(curve: list[Snapshot], limit: float) -> float:
    """Return the width of the run with this time limit, or of a shorter one that converged."""
    return curve[min(_TIME_LIMITS.index(limit), len(curve) - 1)].width


def _their_width(curve: list[Snapshot], seconds: float) -> float:
    """Return the width in SARSOP's first report from this time on, or else in its last."""
    return next((report for report in curve if report.seconds >= seconds), curve[-1]).width


def _draw_widths(curves_of_file: dict[str, Curves]) -> None:
    rows = math.ceil(len(curves_of_file) / _PICTURE_COLUMNS)
    with figure(11, 0.6 + 2.1 * rows) as drawing:
        panels = list(drawing.subplots(rows, _PICTURE_COLUMNS, squeeze=False).flat)
        for axes, (name, curves) in zip(panels, curves_of_file.items(), strict=False):
            _draw_panel(axes, name, curves)
        for axes in panels[len(curves_of_file) :]:
            axes.set_visible(False)
        drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
        drawing.supxlabel("Seconds on one core")
        drawing.supylabel("Width of the proven interval")
        _PICTURE.write_bytes(image_bytes(drawing, "png"))


def _draw_panel(axes: Axes, name: str, curves: Curves) -> None:
    for label, curve, marker in (("pormab-gym", curves.ours, "o"), ("SARSOP", curves.theirs, "")):
        # A logarithmic axis cannot show SARSOP's reports at time 0.
        drawn = [snapshot for snapshot in curve if snapshot.seconds > 0]
        times = [snapshot.seconds for snapshot in drawn]
        interval_widths = [snapshot.width for snapshot in drawn]
        axes.loglog(times, interval_widths, marker=marker, markersize=3, label=label)
    axes.set(title=name, xlim=(0.05, 15))
    bottom, top = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < 300 * bottom else (1,)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
