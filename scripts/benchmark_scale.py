"""Compile times, a very large problem, and how time and memory grow with a problem's size."""

import functools
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from large_models import roads
from timing import in_new_process, print_header, print_row, seconds_of

import pormab_gym as pg
from pormab_gym.solvers.cache import kept_work
from pormab_gym.solvers.dual.lagrangian import first_search
from pormab_gym.solvers.policies.planning_points import planning_basis

# These run in order with one cache, so each compiles only what those before it did not.
_FIRST_USES = {
    "the env": "e = gym.make('PORMAB-v0'); e.reset(); e.step(e.action_space.sample())",
    "then the bound": "pg.lagrangian_bound(pg.make_problem())",
    "then a planner's score": "pg.evaluate(pg.make_problem(), 'lagrangian-knapsack').score",
}

_MILLION_ARMS = """
problem = pg.make_problem(arms=10**6, types=5)
env = gym.make("PORMAB-v0", problem=problem)
env.reset()
env.step(np.ones(10**6, int))
result = f"score {pg.evaluate(problem, 'lagrangian-knapsack', 2).score:.2f}"
"""

# `measured` puts the code to measure in place of the empty braces.
_MEASURING_PROGRAM = """
import resource, time
import gymnasium as gym, numpy as np, pormab_gym as pg
result = ""
started = time.perf_counter()
{}
seconds = time.perf_counter() - started
usage = resource.getrusage(resource.RUSAGE_SELF)
cores = (usage.ru_utime + usage.ru_stime) / seconds
print(f"{{seconds:.0f}} s | {{cores:.1f}} | {{usage.ru_maxrss / 2**20:.2f}} GB | {{result}}")
"""

# `growth` has a row for each of these.
_PLANNERS = (
    "random",
    "greedy",
    "knapsack",
    "myopic",
    "lagrangian",
    "lagrangian-knapsack",
    "whittle",
    "lp-update",
    "rollout",
    "lookahead",
)

# All planners share the results of these solves, so they count in no planner's row of `growth`.
_SHARED_SOLVES = (first_search, planning_basis)


class _Cost(NamedTuple):
    seconds: float
    peak_bytes: int


class _Workload(NamedTuple):
    problem: pg.Problem
    episodes: int


def compile_times() -> None:
    """Print by how much each first use is slower than the same program's second run."""
    print_header("First use", "Compiling")
    with tempfile.TemporaryDirectory() as folder:
        for name, code in _FIRST_USES.items():
            program = f"import gymnasium as gym, pormab_gym as pg; {code}"
            run = functools.partial(in_new_process, program, {"NUMBA_CACHE_DIR": folder})
            cold_seconds = seconds_of(run)
            warm_seconds = seconds_of(run)
            print_row(name, f"{cold_seconds - warm_seconds:.0f} s")


def measured(code: str) -> str:
    """Run code in a new process, and return four cells of a Markdown table.

    The cells are its time, its busy cores, its peak memory, and the text that it assigns to
    `result`. The code can use `gym`, `np`, `pg`, `time`, and the clock's reading `started`.
    """
    return in_new_process(_MEASURING_PROGRAM.format(code)).strip()


def million_arms() -> None:
    print_header("Problem", "Time", "Cores busy", "Peak memory", "Result")
    name = "A million arms of 5 types: step, `lagrangian-knapsack`, 2 scored episodes"
    print_row(name, measured(_MILLION_ARMS))


def growth() -> None:
    """Print how time and memory grow with ten times the arms, the episodes or the horizon."""

    def workload(arms: int = 200, episodes: int = 10, horizon: int = 20) -> _Workload:
        return _Workload(pg.make_problem(arms=arms, types=4, horizon=horizon), episodes)

    base = workload()
    larger_workloads = [workload(arms=2000), workload(episodes=100), workload(horizon=200)]
    tasks: dict[str, Callable[[_Workload], None]] = {
        "env": _step_envs,
        "one-price bound": functools.partial(_solve_bound, "one"),
        "per-step bound": functools.partial(_solve_bound, "per-step"),
    }
    tasks |= {planner: functools.partial(_plan_and_play, planner) for planner in _PLANNERS}
    print_header("Time and memory", "Ten times the arms", "The episodes", "The horizon")
    for name, task in tasks.items():
        with warnings.catch_warnings(action="ignore"):
            # The first call loads the kernels.
            task(base)
            base_cost = _cost(functools.partial(task, base))
            costs = [_cost(functools.partial(task, larger)) for larger in larger_workloads]
        print_row(name, *(_ratios(cost, base_cost) for cost in costs))


def growth_of_scores() -> None:
    """Print how a whole score grows, at sizes whose arrays do not fit the processor's caches."""

    def print_growth(quantity: str, start: str, make_problem: Callable[[int], pg.Problem]) -> None:
        base_cost = _cost(lambda: _score(make_problem(1)))
        tenfold_cost = _cost(lambda: _score(make_problem(10)))
        print_row(quantity, start, _ratios(tenfold_cost, base_cost))

    print_header("Ten times the", "From", "Ratios", text_columns=2)
    # The first call loads the kernels.
    _score(pg.make_problem(arms=4))
    print_growth("arms", "10,000 of 20 types", lambda factor: pg.make_problem(arms=10_000 * factor))
    print_growth("types", "100", lambda factor: pg.make_problem(arms=1000, types=100 * factor))
    print_growth("non-zeros", "a road of 20 ages", lambda factor: roads(40, ages=20 * factor))


def _score(problem: pg.Problem) -> None:
    assert pg.evaluate(problem, "lagrangian-knapsack", episodes=20).score is not None
    kept_work(problem).clear()


def _step_envs(workload: _Workload) -> None:
    problem = workload.problem
    envs = gym.make_vec("PORMAB-v0", workload.episodes, problem=problem, observation="beliefs")
    envs.reset(seed=0)
    for _ in range(problem.horizon):
        envs.step(np.ones((workload.episodes, problem.n_arms), dtype=np.int64))


def _solve_bound(prices: str, workload: _Workload) -> None:
    kept_work(workload.problem).clear()
    pg.lagrangian_bound(workload.problem, prices)


def _plan_and_play(planner: str, workload: _Workload) -> None:
    """Plan afresh, reusing only the solves that all planners share, and play the episodes."""
    cache = kept_work(workload.problem)
    for key in list(cache):
        if not any(repr(solve.__name__) in key for solve in _SHARED_SOLVES):
            del cache[key]
    pg.evaluate(workload.problem, planner, workload.episodes, reduce_variance=False)


def _cost(work: Callable[[], None]) -> _Cost:
    """Do the work twice: once to trace its memory, which slows it, and once to time it."""
    tracemalloc.start()
    work()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return _Cost(seconds_of(work), peak_bytes)


def _ratios(cost: _Cost, base: _Cost) -> str:
    return f"{cost.seconds / base.seconds:.1f}, {cost.peak_bytes / base.peak_bytes:.1f}"
