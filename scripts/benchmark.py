"""Measures each piece of work beside its peer in one run, and checks that both agree.

    .venv/bin/python scripts/benchmark.py [--sarsop POMDPSOL] [--pomdp-dir FOLDER]
        [--release CHECKOUT] [--only NAME...]

Without the SARSOP binary, or the folder of published .pomdp files, those rows are skipped.
"""

import argparse
import functools
import os
import platform
from collections.abc import Callable
from pathlib import Path

import benchmark_logs as logs
import benchmark_real as real
import benchmark_scale as scale
import benchmark_simulation as simulation
import benchmark_solvers as solvers
from benchmark_widths import widths
from timing import Comparison


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--sarsop", type=Path, help="the pomdpsol binary of AdaCompNUS/sarsop")
    parser.add_argument("--pomdp-dir", type=Path, default=os.environ.get("PORMAB_POMDP_DIR"))
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="rows or tables to measure")
    given = parser.parse_args()
    os.environ["PORMAB_CACHE"] = "off"  # every solve is timed afresh
    sarsop = given.sarsop and given.sarsop.resolve()
    # name: (the work, the peer, the wanted ratio of the peer's time to ours, how to measure it)
    rows: dict[str, tuple[str, str, float, Callable[[], Comparison] | None]] = {
        "step": ("One step with beliefs", "CartPole-v1", 1 / 1.5, simulation.one_step),
        "vector": ("Vector step, 1,024 envs of 100 arms", "NumPy", 10, simulation.vector_step),
        "view": ("That step with the per-arm view", "the plain step", 1 / 2, simulation.arm_view),
        "arm": (
            "One arm to a proven 0.1%, median of 20",
            "SARSOP, capped at 20 s",
            100,
            sarsop and functools.partial(solvers.outreach_arms, sarsop),
        ),
        "files": (
            "Published files to 0.001, geometric mean",
            "SARSOP",
            1,
            sarsop
            and given.pomdp_dir
            and functools.partial(solvers.files, sarsop, given.pomdp_dir),
        ),
        "bound": (
            "One-price bound, 200 arms of 20 states",
            "Hawkins's LP in HiGHS",
            20,
            solvers.bound,
        ),
        "indices": ("Whittle indices, 100 states", "markovianbandit-pkg", 1, solvers.indices),
        "scoring": (
            "Scoring 1,000 episodes of 100 arms",
            "a loop over env.step",
            5,
            simulation.scoring,
        ),
        "em": ("An EM pass, 2,000 histories of 52 steps", "hmmlearn", 10, logs.em_pass),
        "start": ("Warm start to the first step", "CartPole-v1", 1 / 4, simulation.warm_start),
    }
    tables: dict[str, Callable[[], None]] = {
        "real": functools.partial(real.scores, given.release),
        "extremes": real.extremes,
        "waits": functools.partial(real.waits, given.release),
        "standard": functools.partial(real.standard, given.release),
        "training": simulation.training_share,
        "compile": scale.compile_times,
        "steps": simulation.step_sizes,
        "large": scale.large,
        "growth": scale.growth,
        "many": scale.many_arms,
        "logs": logs.large_logs,
        "fits": logs.planning_on_fits,
        "coverage": logs.coverage,
    }
    if sarsop and given.pomdp_dir:
        tables["widths"] = functools.partial(widths, sarsop, given.pomdp_dir)
    chosen = given.only or [*rows, *tables]
    if unknown := set(chosen) - {*rows, *tables}:
        parser.error(f"unknown {', '.join(unknown)}: choose from {', '.join([*rows, *tables])}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | Ours | Beside | Theirs | Speed ratio | Target | Notes |")
    print("| --- | --: | --- | --: | --: | --- | --- |")
    for name in filter(rows.__contains__, chosen):
        work, peer, target, measure = rows[name]
        if measure is None:
            print(f"| {work} | | {peer} | | skipped | {target:.3g} | |")
            continue
        found = measure()
        verdict = f"{target:.3g}: {'met' if found.ratio >= target else 'missed'}"
        times = f"{_duration(found.ours)} | {peer} | {_duration(found.theirs)}"
        print(f"| {work} | {times} | {found.ratio:.3g} | {verdict} | {found.note} |", flush=True)
    for name in filter(tables.__contains__, chosen):
        print()
        tables[name]()


def _duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


if __name__ == "__main__":
    main()
