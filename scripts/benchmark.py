"""Measures the figures of docs/performance.md, and prints them as Markdown tables.

    .venv/bin/python scripts/benchmark.py [--sarsop POMDPSOL] [--pomdp-dir FOLDER] [--only NAME...]

The first table times each piece of work beside a peer in the same run, and checks that both give
the same answer. What needs the SARSOP binary, or the folder of published .pomdp files, is skipped
without it.
"""

import argparse
import functools
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import benchmark_logs as logs
import benchmark_real as real
import benchmark_sarsop as sarsop
import benchmark_scale as scale
import benchmark_simulation as simulation
import benchmark_solvers as solvers
from timing import Comparison, print_header, print_row


class PeerRow(NamedTuple):
    """A row of the first table. `measure` is None if something that it needs is missing."""

    work: str
    peer: str
    measure: Callable[[], Comparison] | None


def peer_rows(binary: Path | None, pomdp_dir: Path | None) -> dict[str, PeerRow]:
    """Return the rows of the first table, by their names for --only."""
    outreach_arms = None
    published_files = None
    if binary:
        outreach_arms = functools.partial(sarsop.outreach_arms, binary)
    if binary and pomdp_dir:
        published_files = functools.partial(sarsop.published_files, binary, pomdp_dir)
    return {
        "step": PeerRow("One step with beliefs", "CartPole-v1", simulation.one_step),
        "vector": PeerRow("Vector step, 1,024 envs of 100 arms", "NumPy", simulation.vector_step),
        "view": PeerRow("That step with the per-arm view", "the plain step", simulation.arm_view),
        "arm": PeerRow(
            "One arm to a proven 0.1%, median of 20", "SARSOP, capped at 20 s", outreach_arms
        ),
        "files": PeerRow("Published files to 0.001, geometric mean", "SARSOP", published_files),
        "bound": PeerRow(
            "One-price bound, 200 arms of 20 states", "Hawkins's LP in HiGHS", solvers.bound
        ),
        "indices": PeerRow("Whittle indices, 100 states", "markovianbandit-pkg", solvers.indices),
        "scoring": PeerRow(
            "Scoring 1,000 episodes of 100 arms", "a loop over env.step", simulation.scoring
        ),
        "em": PeerRow("An EM pass, 2,000 histories of 52 steps", "hmmlearn", logs.em_pass),
        "start": PeerRow("Warm start to the first step", "CartPole-v1", simulation.warm_start),
    }


def further_tables(binary: Path | None, pomdp_dir: Path | None) -> dict[str, Callable[[], None]]:
    """Return the functions that each print a table of their own, by their names for --only."""
    tables: dict[str, Callable[[], None]] = {
        "real": real.scores,
        "extremes": real.extremes,
        "waits": real.waits,
        "standard": real.standard_bounds,
        "training": simulation.training_share,
        "compile": scale.compile_times,
        "steps": simulation.step_sizes,
        "large": scale.million_arms,
        "growth": scale.growth,
        "many": scale.growth_of_scores,
        "logs": logs.large_logs,
        "fits": logs.planning_on_fits,
        "coverage": logs.coverage,
    }
    if binary and pomdp_dir:
        tables["widths"] = functools.partial(sarsop.widths, binary, pomdp_dir)
    return tables


def print_peer_table(rows: list[PeerRow]) -> None:
    print_header("Work", "Peer", "Ours", "Theirs", "Speed ratio", "Notes", text_columns=2)
    for row in rows:
        if row.measure is None:
            print_row(row.work, row.peer, "", "", "skipped", "")
            continue
        comparison = row.measure()
        print_row(
            row.work,
            row.peer,
            format_duration(comparison.ours),
            format_duration(comparison.theirs),
            f"{comparison.ratio:.3g}",
            comparison.note,
        )


def format_duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.3g} s"
    if seconds >= 1e-3:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds * 1e6:.3g} µs"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--sarsop", type=Path, help="the pomdpsol binary of AdaCompNUS/sarsop")
    parser.add_argument(
        "--pomdp-dir",
        type=Path,
        default=os.environ.get("PORMAB_POMDP_DIR"),
        help="the folder of published .pomdp files",
    )
    parser.add_argument("--only", nargs="+", metavar="NAME", help="rows or tables to measure")
    arguments = parser.parse_args()
    # Every solve is timed afresh, and never read from the disk.
    os.environ["PORMAB_CACHE"] = "off"

    binary = arguments.sarsop.resolve() if arguments.sarsop else None
    rows = peer_rows(binary, arguments.pomdp_dir)
    tables = further_tables(binary, arguments.pomdp_dir)
    known_names = [*rows, *tables]
    names = arguments.only or known_names
    if unknown := [name for name in names if name not in known_names]:
        parser.error(f"unknown {', '.join(unknown)}: choose from {', '.join(known_names)}")

    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    if chosen_rows := [rows[name] for name in names if name in rows]:
        print()
        print_peer_table(chosen_rows)
    for name in names:
        if name in tables:
            print()
            tables[name]()


if __name__ == "__main__":
    main()
