"""The width of one arm's interval against time, beside SARSOP's, on published files."""

import functools
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from timing import agree, timed

import pormab_gym as pg
from pormab_gym._util.figures import figure, image_bytes

_LIMITS = (0.1, 0.3, 1, 3, 10)  # seconds
_COMPARED, _TOL = (1, 10), 1e-3  # both stop at this width
_PICTURE = Path(__file__).parents[1] / "docs" / "images" / "widths.png"
_ROW = re.compile(r"(?m)^ *([\d.]+) +\d+ +\d+ +(\S+) +(\S+) +(\S+) +\d+ +\d+")

Curve = list[tuple[float, float, float]]  # seconds, lower, upper


def sarsop(binary: Path, path: Path, tol: float, seconds: float) -> Curve:
    """By its own clock, which leaves out reading the file. Empty if it refuses the file."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(path, Path(folder) / "arm.pomdp")
        command = [
            str(binary),
            "--precision",
            f"{tol:.10f}",
            "--timeout",
            str(seconds),
            "arm.pomdp",
        ]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return [(float(at), float(low), float(high)) for at, low, high, _ in _ROW.findall(done.stdout)]


def _ours(problem: pg.Problem) -> Curve:
    curve = []
    for limit in _LIMITS:
        solve = functools.partial(pg.arm_value, problem.arms[0], problem.discount, time_limit=limit)
        seconds, found = timed(solve)
        curve.append((seconds, found.lower, found.upper))
        if found.converged:
            break
    return curve


def widths(binary: Path, folder: Path) -> None:
    """Run it with NUMBA_NUM_THREADS=1: SARSOP uses one core. It also redraws the docs' picture."""
    pg.arm_value(pg.make_problem().arms[0], 0.95)  # compiles
    curves, seen, files = {}, set(), 0
    for path in sorted(path for path in folder.iterdir() if path.suffix.lower() == ".pomdp"):
        try:
            problem = pg.read_pomdp(path)
        except pg.PormabError:
            continue
        if problem.discount == 1 or not (theirs := sarsop(binary, path, _TOL, _LIMITS[-1])):
            continue
        ours, (_, low, high), files = _ours(problem), theirs[-1], files + 1
        printed = 1e-5 * max(abs(low), abs(high))
        agree(all(a <= high + printed and low - printed <= b for _, a, b in ours), path.name)
        if problem.fingerprint not in seen:
            curves[path.stem] = ours, theirs
        seen.add(problem.fingerprint)
    print(
        "| File | Ours at 1 s | SARSOP | Ours at 10 s | SARSOP |\n| --- | --: | --: | --: | --: |"
    )
    lost, hard = [], {}
    for name, (ours, theirs) in curves.items():
        cells = []
        for limit in _COMPARED:
            _, low, high = ours[min(_LIMITS.index(limit), len(ours) - 1)]
            # SARSOP reports now and then, so it gets its first report from that time on.
            _, their_low, their_high = next((row for row in theirs if row[0] >= limit), theirs[-1])
            cells += [high - low, their_high - their_low]
            lost += [f"{name} at {limit} s"] * (cells[-2] > max(cells[-1], _TOL))
        if cells[0] > _TOL:
            hard[name] = ours, theirs
            print(f"| {name} | {' | '.join(f'{cell:.3g}' for cell in cells)} |")
    print(f"\nAll {files} intervals overlap. Ours is wider on: {', '.join(lost) or 'none'}.")
    _draw(hard)


def _draw(curves: dict[str, tuple[Curve, Curve]]) -> None:
    rows = -(-len(curves) // 4)
    with figure(11, 0.6 + 2.1 * rows) as drawing:
        _fill(drawing, rows, curves)
        _PICTURE.write_bytes(image_bytes(drawing, "png"))


def _fill(drawing: Figure, rows: int, curves: dict[str, tuple[Curve, Curve]]) -> None:
    panels = list(drawing.subplots(rows, 4, squeeze=False).flat)
    for axes, (name, both) in zip(panels, curves.items(), strict=False):
        for label, curve, marker in zip(("pormab-gym", "SARSOP"), both, ("o", ""), strict=True):
            seconds, low, high = np.array([row for row in curve if row[0] > 0]).T
            axes.loglog(seconds, high - low, marker=marker, markersize=3, label=label)
        axes.set(title=name, xlim=(0.05, 15))
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    for axes in panels[len(curves) :]:
        axes.set_visible(False)
    drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    drawing.supxlabel("Seconds on one core")
    drawing.supylabel("Width of the proven interval")
