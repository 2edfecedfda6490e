"""Merging runs from any number of result files, and refusing those that cannot be compared.

Result files may come from different people and releases. A ranking is fair only if all its runs
are of one problem, under one protocol, and agree on the two ends of the score's scale.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._util.errors import PormabError
from ..evaluation.statistics import difference
from ..runs.results_file import Run, Scenario
from ..solvers.scoring.score_scale import EXACT

# Numbers that were computed twice in the same way agree to within this relative error.
_RELATIVE_TOLERANCE = 1e-9


def group_by_problem(runs: Sequence[Run]) -> list[list[Run]]:
    """Group runs by their problem's fingerprint. Two problems may not share a name."""
    fingerprint_of_name: dict[str, str] = {}
    groups: dict[str, list[Run]] = {}
    for run in runs:
        scenario = run.scenario
        first_fingerprint = fingerprint_of_name.setdefault(scenario.name, scenario.fingerprint)
        if first_fingerprint != scenario.fingerprint:
            raise PormabError(
                f"two different problems are both named {scenario.name!r} (fingerprints "
                f"{first_fingerprint[:12]} and {scenario.fingerprint[:12]}), so "
                "their results cannot be ranked together; report them apart"
            )
        groups.setdefault(scenario.fingerprint, []).append(run)
    return list(groups.values())


def group_by_agent(runs: Sequence[Run]) -> list[list[Run]]:
    """Group the runs of one problem by agent. They must all have the same protocol."""
    first = runs[0]
    groups: dict[str, list[Run]] = {}
    for run in runs:
        if run.protocol != first.protocol:
            raise PormabError(
                f"{first.scenario.name}: {first.agent!r} was run with {first.protocol} and "
                f"{run.agent!r} with {run.protocol}, so they cannot be ranked together; "
                "run one of them again with the other's settings"
            )
        groups.setdefault(run.agent, []).append(run)
    return list(groups.values())


def one_run_per_training_seed(runs: Sequence[Run]) -> list[Run]:
    """Drop the duplicates among one agent's runs on one problem.

    A run that finished replaces one that failed. Duplicates must have played the same episodes,
    and one version of the agent's code must have run all the training seeds.
    """
    agent = runs[0].agent
    run_of_seed: dict[int | None, Run] = {}
    seeds_of_code: dict[str, set[int | None]] = {}
    for run in runs:
        earlier = run_of_seed.setdefault(run.training_seed, run)
        if earlier.error is not None:
            run_of_seed[run.training_seed] = run
        elif run.error is None and not _same_episodes(earlier, run):
            raise PormabError(
                f"two files give different returns for {agent!r}; "
                'leave one out, or change its "agent" to a name of its own'
            )
        if run.error is None and run.code:
            seeds_of_code.setdefault(run.code, set()).add(run.training_seed)

    # A learner that fails before it can say that it learns is recorded without a training seed.
    # Its later runs, which have seeds, replace that record.
    if len(run_of_seed) > 1 and None in run_of_seed and run_of_seed[None].error is not None:
        del run_of_seed[None]

    finished_seeds = set().union(*seeds_of_code.values())
    if seeds_of_code and finished_seeds not in seeds_of_code.values():
        raise PormabError(
            f"the training seeds of {agent!r} were run with different code or packages, so they "
            f"cannot be averaged; run it again with --training-seeds {len(run_of_seed)}, or leave "
            "the older runs out"
        )
    return list(run_of_seed.values())


def _same_episodes(first: Run, second: Run) -> bool:
    """Return whether two runs record the same episodes.

    The raw returns must be equal. The variance-reduced returns may differ by zero-mean noise,
    because two releases can use different control variates.
    """
    gap = difference(np.array([first.returns]), np.array([second.returns]))
    rounding = _RELATIVE_TOLERANCE * np.abs(first.returns).max()
    means_differ = abs(gap.mean) > 2 * gap.margin + rounding
    raw_agree = np.allclose(first.raw_returns, second.raw_returns, rtol=_RELATIVE_TOLERANCE, atol=0)
    return raw_agree and not means_differ


def tightest_scenario(runs: Sequence[Run]) -> Scenario:
    """Return the scenario record with the lowest upper bound among the runs of one problem.

    Every agent is scored against that record, so a wrong figure in one file would change all the
    scores. It is therefore checked against each of the other records.
    """
    tightest_run = min(runs, key=lambda run: run.scenario.upper_bound)
    tightest = tightest_run.scenario
    for run in runs:
        other = run.scenario
        if field := _contradicted_field(tightest, other):
            raise PormabError(
                f"{other.name}: {field} is {getattr(tightest, field):.12g} in the run of "
                f"{tightest_run.agent!r} and {getattr(other, field):.12g} in that of "
                f"{run.agent!r}, though the problem is the same, so one is wrong; run both again "
                "with one release"
            )
    return tightest


def _contradicted_field(tightest: Scenario, other: Scenario) -> str | None:
    """Name the field of `tightest` that cannot be right if `other` is, or return None."""
    slack = 4 * (other.bound_rounding + tightest.bound_rounding)
    if not math.isclose(
        other.passive, tightest.passive, rel_tol=_RELATIVE_TOLERANCE, abs_tol=slack
    ):
        return "passive"
    # The same method cannot go below the lower end of a bound's proven interval, and no method
    # can go below an exact optimum.
    lowest_possible = other.upper_bound - other.bound_width - slack
    comparable = other.bound_method in (tightest.bound_method, EXACT)
    if comparable and tightest.upper_bound < lowest_possible:
        return "upper_bound"
    return None
