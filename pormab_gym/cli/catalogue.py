"""`pormab list` and `pormab export`."""

import inspect
import sys
from pathlib import Path
from typing import Annotated

import typer

from ..evaluation.registry import registered_agents
from ..files.output import claim_outputs
from ..files.problem_file import format_problem
from ..runs.names import path_in, read_problem
from ..scenarios.families import FAMILIES, STANDARD_FAMILIES, family
from ..scenarios.suites import SUITES
from .arguments import ForceOption, ProblemArgument
from .output import print_table, say

_COMMON = ("arms", "instance_seed", "noise")


def list_all() -> None:
    """Show the scenario families, suites and agents."""
    rows = []
    for env_id in FAMILIES:
        build = family(env_id)
        own = [name for name in inspect.signature(build).parameters if name not in _COMMON]
        rows.append([env_id, (build.__doc__ or "").strip(), ", ".join(own)])
    print_table(["Family", "Story", "Own arguments"], rows, {0, 1, 2})
    say("PORMAB-v0 is outreach. All take arms, budget, noise, instance_seed, discount, horizon.\n")
    rows = []
    for name, entries in SUITES.items():
        families = list(dict.fromkeys(entry.env_id for entry in entries))
        sizes = dict.fromkeys(f"{e.arms:,} arms ({e.episodes} episodes)" for e in entries)
        listed = "the first ten" if families == list(STANDARD_FAMILIES) else ", ".join(families)
        rows.append([name, listed, ", ".join(sizes)])
    print_table(["Suite", "Families", "Sizes"], rows, {0, 1, 2})
    say("\nAgents: " + ", ".join(sorted(registered_agents())))


def export(
    scenario: ProblemArgument,
    out: Annotated[Path | None, typer.Option(help="The file to write. Default: print it.")] = None,
    force: ForceOption = False,
) -> None:
    """Write a scenario as a problem file to edit."""
    problem = read_problem(scenario)
    if out is None:
        sys.stdout.buffer.write(format_problem(problem).encode("utf-8", "backslashreplace"))
        return
    claim_outputs([path_in(scenario)], [(out, None)], force)
    problem.save(out)
    say(f"Wrote {out}")
