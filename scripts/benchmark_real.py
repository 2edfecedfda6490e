"""The time, width and memory of scores and bounds on problems of real size.

Each figure is measured in a new process, so that its peak memory is its own and it reuses no
earlier solve. The functions named `measure_...` are what those processes run.
"""

import functools
import resource
import tempfile
import time
from collections.abc import Callable

import gymnasium as gym
import large_models as models
import numpy as np
from timing import in_new_process, print_header, print_row, seconds_of, timed

import pormab_gym as pg
from pormab_gym.scenarios.suites import SUITES
from pormab_gym.solvers.scoring.score_scale import score_scale

REAL_PROBLEMS: dict[str, Callable[[], pg.Problem]] = {
    "Outreach, 100 arms, 5 states": lambda: pg.make_problem(arms=100, states=5),
    "The same with 10 states": lambda: pg.make_problem(arms=100, states=10),
    "The same with 20 states": lambda: pg.make_problem(arms=100, states=20),
    "1,000 different arms of 3 or 4 states": models.different_arms,
    "200 road segments of differing lengths": models.roads,
    "60 building components": models.buildings,
    "300 arms of 3 hidden kinds of 3 states": lambda: models.hidden_responses(apart=0.6),
    "The same with kinds whose signals differ too": models.hidden_patients,
    "The same with kinds that differ more": models.hidden_responses,
    "`Random`, 20 states, 4 signals": lambda: pg.make_problem(
        "PORMAB-Random-v0", states=20, signals=4
    ),
}

# On these, the default limit on work ends the search while the bound is still wide.
EXTREME_PROBLEMS: dict[str, Callable[[], pg.Problem]] = {
    "10,000 different arms": lambda: pg.make_problem(arms=10_000, types=10_000),
    "30,000 different arms": lambda: pg.make_problem(arms=30_000, types=30_000),
    "10,000 steps at a discount of 1": lambda: pg.make_problem(
        arms=100, discount=1, horizon=10_000
    ),
    "100,000 such steps": lambda: pg.make_problem(arms=100, discount=1, horizon=100_000),
    "A dense arm with 500 actions": lambda: models.dense(states=5, actions=500, signals=5),
    "With 5,000 signals": lambda: models.dense(states=6, actions=3, signals=5000),
    "With 300 states": lambda: models.dense(states=300, actions=3, signals=10),
    "With 1,500 states and 500 signals": lambda: models.dense(states=1500, actions=3, signals=500),
}

# Like the README's example, this scores a function on the default problem.
_FIRST_SCORE = "import pormab_gym as pg; print(pg.evaluate(pg.make_problem(), lambda b: [0] * 10))"


def scores() -> None:
    """Print what it takes to go from a new problem to `lp-update`'s score."""
    print_header("Problem", "Time", "Width", "Score", "Peak memory")
    # Compiling gets a process of its own, so that its memory counts in no row.
    _call_in_new_process(warm_up)
    for name in REAL_PROBLEMS:
        print(_call_in_new_process(measure_score, name), flush=True)


def extremes() -> None:
    """Print what a score's bound reaches where the default limit on work is too small."""
    print_header("Problem", "Bound", "Time", "Width", "Peak memory", text_columns=2)
    for name in EXTREME_PROBLEMS:
        print(_call_in_new_process(measure_bound, name), flush=True)


def waits() -> None:
    """Print the time of a large arm's step, and of a first score with and without the caches."""
    print_header(
        "A road segment's step", "The README's score, at first", "In a new process", text_columns=0
    )
    step_time = _call_in_new_process(measure_road_step)
    with tempfile.TemporaryDirectory() as folder:
        empty_caches = {"NUMBA_CACHE_DIR": folder, "PORMAB_CACHE": folder}
        first_score = functools.partial(in_new_process, _FIRST_SCORE, empty_caches)
        cold_seconds = seconds_of(first_score)
        warm_seconds = seconds_of(first_score)
    print_row(step_time, f"{cold_seconds:.0f} s", f"{warm_seconds:.1f} s")


def standard_bounds() -> None:
    """Print the times and widths of the bounds of the `standard` suite."""
    print_header("All 30 bounds", "The median one", "Mean width", "The widest", text_columns=0)
    print(_call_in_new_process(measure_standard_bounds), flush=True)


def _call_in_new_process(function: Callable[..., None], *arguments: str) -> str:
    """Call one of this module's functions in a new process, and return what it prints."""
    code = f"import benchmark_real; benchmark_real.{function.__name__}(*{arguments!r})"
    return in_new_process(code).strip()


def warm_up() -> None:
    """Score a small problem, which compiles the kernels or loads them from the disk."""
    problem = pg.make_problem(arms=4, budget=2, horizon=30)
    assert pg.evaluate(problem, "lp-update", episodes=2).score is not None


def measure_score(name: str) -> None:
    warm_up()
    started = time.perf_counter()
    result = pg.evaluate(REAL_PROBLEMS[name](), "lp-update")
    score = result.score
    seconds = time.perf_counter() - started
    print_row(name, f"{seconds:.0f} s", f"{result.bound_width:.2f}", f"{score:.1f}", _peak_memory())


def measure_bound(name: str) -> None:
    warm_up()
    problem = EXTREME_PROBLEMS[name]()
    seconds, scale = timed(lambda: score_scale(problem))
    width = scale.points(scale.width)
    print_row(name, scale.method, f"{seconds:.0f} s", f"{width:.2g}", _peak_memory())


def measure_road_step() -> None:
    segments = 40
    env = gym.make("PORMAB-v0", problem=models.roads(segments))
    env.reset(seed=0)
    times = [seconds_of(lambda: env.step(np.zeros(segments, int))) for _ in range(50)]
    print(f"{np.median(times) / segments * 1e6:.2g} µs")


def measure_standard_bounds() -> None:
    warm_up()
    times = []
    widths = []
    for entry in SUITES["standard"]:
        started = time.perf_counter()
        scale = score_scale(entry.problem())
        times.append(time.perf_counter() - started)
        widths.append(scale.points(scale.width))
    print_row(
        f"{sum(times):.0f} s",
        f"{np.median(times):.1f} s",
        f"{np.mean(widths):.3f}",
        f"{max(widths):.3f}",
    )


def _peak_memory() -> str:
    kibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{kibibytes / 2**20:.1f} GB"
