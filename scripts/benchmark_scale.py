"""Compile times, very large problems, and how time and memory grow."""

import functools
import os
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from large_models import roads
from timing import in_new_process, timed

import pormab_gym as pg
from pormab_gym.solvers.cache import kept_work

_FIRST_USES = {
    "the env": "e = gym.make('PORMAB-v0'); e.reset(); e.step(e.action_space.sample())",
    "then the bound": "pg.lagrangian_bound(pg.make_problem())",
    "then a planner's score": "pg.evaluate(pg.make_problem(), 'lagrangian-knapsack').score",
}
_LARGE = {
    "A million arms of 5 types: step, `lagrangian-knapsack`, 2 scored episodes": (
        "p = pg.make_problem(arms=10**6, types=5); e = gym.make('PORMAB-v0', problem=p)\n"
        "e.reset(); e.step(np.ones(10**6, int))\n"
        "result = f\"score {pg.evaluate(p, 'lagrangian-knapsack', 2).score:.2f}\""
    ),
}
_MEASURED = """
import resource, time
import gymnasium as gym, numpy as np, pormab_gym as pg
started, result = time.perf_counter(), ""
{}
seconds, usage = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF)
cores = (usage.ru_utime + usage.ru_stime) / seconds
print(f"{{seconds:.0f}} s | {{cores:.1f}} | {{usage.ru_maxrss / 2**20:.2f}} GB | {{result}}")
"""
_PLANNERS = (
    *("random", "greedy", "knapsack", "myopic", "lagrangian", "lagrangian-knapsack", "whittle"),
    *("lp-update", "rollout", "lookahead"),
)


def compile_times() -> None:
    print("| First use | Compiling |\n| --- | --: |")
    with tempfile.TemporaryDirectory() as folder:
        for name, code in _FIRST_USES.items():
            program = f"import gymnasium as gym, pormab_gym as pg; {code}"
            run = functools.partial(
                in_new_process, program, os.environ | {"NUMBA_CACHE_DIR": folder}
            )
            print(f"| {name} | {timed(run)[0] - timed(run)[0]:.0f} s |", flush=True)


def measured(code: str) -> str:
    """Cells for a new process's time, cores and memory, and for the `result` that it sets."""
    return in_new_process(_MEASURED.format(code)).strip()


def large() -> None:
    print("| Problem | Time | Cores busy | Peak memory | Result |\n| --- | --: | --: | --: | --- |")
    for name, code in _LARGE.items():
        print(f"| {name} | {measured(code)} |", flush=True)


def growth() -> None:
    """From 200 outreach arms of 4 types, 10 episodes and 20 steps, each in turn times ten."""
    print(
        "| Time, memory at ten times the | arms | episodes | horizon |\n| --- | --: | --: | --: |"
    )
    sizes = [(200, 10, 20), (2000, 10, 20), (200, 100, 20), (200, 10, 200)]
    cases = [(pg.make_problem(arms=a, types=4, horizon=h), episodes) for a, episodes, h in sizes]
    for name in ("env", "one-price bound", "per-step bound", *_PLANNERS):
        with warnings.catch_warnings(action="ignore"):
            _work(name, *cases[0])  # loads the kernels
            base, *others = (_cost(functools.partial(_work, name, *case)) for case in cases)
        cells = (f"{seconds / base[0]:.1f}, {peak / base[1]:.1f}" for seconds, peak in others)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def many_arms() -> None:
    """Whole scores, at sizes whose arrays leave the processor's caches."""
    print("| Time, memory at ten times the | From | Ratios |\n| --- | --- | --: |")
    cases: dict[tuple[str, str], Callable[[int], pg.Problem]] = {
        ("arms", "10,000 of 20 types"): lambda times: pg.make_problem(arms=10_000 * times),
        ("types", "100"): lambda times: pg.make_problem(arms=1000, types=100 * times),
        ("non-zeros", "a road of 20 ages"): lambda times: roads(40, ages=20 * times),
    }
    _score(lambda: pg.make_problem(arms=4))  # loads the kernels
    for (what, start), make in cases.items():
        small, large = (
            _cost(functools.partial(_score, functools.partial(make, n))) for n in (1, 10)
        )
        ratios = f"{large[0] / small[0]:.1f}, {large[1] / small[1]:.1f}"
        print(f"| {what} | {start} | {ratios} |", flush=True)


def _score(make: Callable[[], pg.Problem]) -> None:
    problem = make()
    assert pg.evaluate(problem, "lagrangian-knapsack", 20).score is not None
    kept_work(problem).clear()


def _work(name: str, problem: pg.Problem, episodes: int) -> None:
    """A planner's row has its own planning and its episodes, but not the shared bound."""
    kept = kept_work(problem)
    shared = [key for key in kept if "bounds.lagrangian" in key or "planning.outlook" in key]
    for key in [key for key in kept if name.endswith("bound") or key not in shared]:
        del kept[key]
    if name.endswith("bound"):
        pg.lagrangian_bound(problem, "one" if name.startswith("one") else "per-step")
    elif name == "env":
        envs = gym.make_vec("PORMAB-v0", episodes, problem=problem, observation="beliefs")
        envs.reset(seed=0)
        for _ in range(problem.horizon):
            envs.step(np.ones((episodes, problem.n_arms), dtype=np.int64))
    else:
        pg.evaluate(problem, name, episodes, reduce_variance=False)


def _cost(work: Callable[[], None]) -> tuple[float, int]:
    """Seconds, and the peak of the memory allocated."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return timed(work)[0], peak
