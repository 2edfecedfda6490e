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

# Every family's function takes these, so the table of families leaves them out.
_COMMON_ARGUMENTS = ("arms", "instance_seed", "noise")


def list_all() -> None:
    """Show the scenario families, suites and agents."""
    _print_families()
    _print_suites()
    say("\nAgents: " + ", ".join(sorted(registered_agents())))


def _print_families() -> None:
    rows = []
    for env_id in FAMILIES:
        build_problem = family(env_id)
        parameters = inspect.signature(build_problem).parameters
        arguments = [name for name in parameters if name not in _COMMON_ARGUMENTS]
        summary = (build_problem.__doc__ or "").strip().partition("\n\n")[0]
        rows.append([env_id, " ".join(summary.split()), ", ".join(arguments)])
    print_table(["Family", "Story", "Own arguments"], rows, text_columns={0, 1, 2})
    say("PORMAB-v0 is outreach. All take arms, budget, noise, instance_seed, discount, horizon.\n")


def _print_suites() -> None:
    rows = []
    for name, entries in SUITES.items():
        env_ids = list(dict.fromkeys(entry.env_id for entry in entries))
        families = "the first ten" if env_ids == list(STANDARD_FAMILIES) else ", ".join(env_ids)
        sizes = [f"{entry.arms:,} arms ({entry.episodes} episodes)" for entry in entries]
        rows.append([name, families, ", ".join(dict.fromkeys(sizes))])
    print_table(["Suite", "Families", "Sizes"], rows, text_columns={0, 1, 2})


def export(
    scenario: ProblemArgument,
    out: Annotated[Path | None, typer.Option(help="The file to write. Default: print it.")] = None,
    force: ForceOption = False,
) -> None:
    """Write a scenario as a problem file to edit."""
    problem = read_problem(scenario)
    if out is None:
        # A problem file is UTF-8, whatever the terminal's encoding is.
        sys.stdout.buffer.write(format_problem(problem).encode("utf-8", "backslashreplace"))
        return
    # An exported file is meant to be edited, so even an earlier export is replaced only by force.
    claim_outputs([path_in(scenario)], [(out, None)], force)
    problem.save(out)
    say(f"Wrote {out}")
