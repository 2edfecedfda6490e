"""From a new problem of real size to a score, beside an earlier release."""

import contextlib
import functools
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from timing import in_new_process, timed

_CAP = 60  # seconds for the earlier release
# name: (the problem, the aims in seconds and in points of width)
_PROBLEMS = {
    "Outreach, 100 arms, 5 states": ("pg.make_problem(arms=100, states=5)", 20, 0.3),
    "The same with 10 states": ("pg.make_problem(arms=100, states=10)", 60, 1),
    "The same with 20 states": ("pg.make_problem(arms=100, states=20)", 60, 1),
    "1,000 different arms of 3 or 4 states": ("models.different_arms()", 60, 0.5),
    "200 road segments of differing lengths": ("models.roads()", 60, 1),
    "60 building components": ("models.buildings()", 20, 0.1),
    "300 arms of 3 hidden kinds of 3 states": ("models.hidden_responses(apart=0.6)", 60, 4),
    "The same with kinds that signals tell": ("models.hidden_patients()", 60, 4),
    "The same with kinds further apart": ("models.hidden_responses()", 60, 4),
    "`Random`, 20 states, 4 signals": (
        "pg.make_problem('PORMAB-Random-v0', states=20, signals=4)",
        *(60, 15),
    ),
}
_EXTREMES = {
    "10,000 different arms": "pg.make_problem(arms=10_000, types=10_000)",
    "30,000 different arms": "pg.make_problem(arms=30_000, types=30_000)",
    "10,000 steps at a discount of 1": "pg.make_problem(arms=100, discount=1, horizon=10_000)",
    "100,000 such steps": "pg.make_problem(arms=100, discount=1, horizon=100_000)",
    "A dense arm with 500 actions": "models.dense(5, 500, 5)",
    "With 5,000 signals": "models.dense(6, 3, 5000)",
    "With 300 states": "models.dense(300, 3, 10)",
    "With 1,500 states and 500 signals": "models.dense(1500, 3, 500)",
}
_START = "import resource, time, numpy as np, pormab_gym as pg, large_models as models\n"
_WARM_UP = "pg.evaluate(pg.make_problem(arms=4, budget=2, horizon=30), 'lp-update', 2).score\n"
_SCORE = """
import importlib
score_scale = importlib.import_module({module!r}).score_scale
started = time.perf_counter()
problem = {problem}
score, stick = pg.evaluate(problem, "lp-update").score, score_scale(problem)
width, peak = stick.width / (stick.upper - stick.passive), resource.getrusage(0).ru_maxrss
print(time.perf_counter() - started, 100 * width, score, peak / 2**20)
"""
_BOUND = """
from pormab_gym.solvers.dual.score_scale import score_scale
problem, started = {}, time.perf_counter()
stick, seconds = score_scale(problem), time.perf_counter() - started
peak = resource.getrusage(0).ru_maxrss / 2**20
print(f"{{seconds:.0f}} s | {{stick.points(stick.width):.2g}} | {{stick.method}} | {{peak:.1f}} GB")
"""
_STEP = """
import gymnasium as gym
env = gym.make("PORMAB-v0", problem=models.roads(40))
env.reset(seed=0)
times = []
for _ in range(50):
    started = time.perf_counter()
    env.step(np.zeros(40, int))
    times.append(time.perf_counter() - started)
print(np.median(times) / 40 * 1e6)
"""
_STANDARD = """
import importlib
from pormab_gym.scenarios.suites import SUITES
score_scale = importlib.import_module({module!r}).score_scale
for env_id, arms, *_ in SUITES["standard"]:
    started = time.perf_counter()
    stick = score_scale(pg.make_problem(env_id, arms=arms))
    print(time.perf_counter() - started, 100 * stick.width / (stick.upper - stick.passive))
"""
_README = "import pormab_gym as pg; print(pg.evaluate(pg.make_problem(), lambda b: [0] * 10))"


@contextlib.contextmanager
def _environment(release: Path | None) -> Iterator[dict[str, str]]:
    """In which `pormab_gym` is that checkout's, or the installed one."""
    with tempfile.TemporaryDirectory() as folder:
        for package, source in (("pormab_gym", "pormab_gym"), ("pormab_agents", "agents")):
            if release:
                Path(folder, package).symlink_to(release.resolve() / source)
        yield os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(Path(__file__).parent)])}


def _yardstick(release: Path | None) -> str:
    flat = release and (release / "pormab_gym" / "solvers" / "score_scale.py").exists()
    return f"pormab_gym.solvers.{'' if flat else 'bounds.'}score_scale"


def _versions(release: Path | None) -> dict[str, Path | None]:
    return {"This one": None} | ({"The earlier": release} if release else {})


def _score(problem: str, release: Path | None) -> list[float]:
    """Seconds, width, score and gigabytes, with the kernels compiled before; or none of them."""
    with _environment(release) as environment:
        in_new_process(_START + _WARM_UP, environment)
        code = _START + _WARM_UP + _SCORE.format(module=_yardstick(release), problem=problem)
        try:
            return list(
                map(float, in_new_process(code, environment, _CAP if release else None).split())
            )
        except subprocess.TimeoutExpired:
            return []


def scores(release: Path | None) -> None:
    print("| Problem | Time | Width | Score | Peak memory | Aim | The earlier release |")
    print("| --- | --: | --: | --: | --: | --- | --- |")
    for name, (problem, most_seconds, widest) in _PROBLEMS.items():
        seconds, width, score, peak = _score(problem, None)
        met = "met" if seconds <= most_seconds and width <= widest and peak < 2 else "missed"
        ours = f"{seconds:.0f} s | {width:.2f} | {score:.1f} | {peak:.1f} GB"
        before = release and _score(problem, release)
        theirs = f"{before[0]:.0f} s, {before[1]:.2f}" if before else f"none in {_CAP} s"
        aim = f"{most_seconds} s, {widest}: {met}"
        print(f"| {name} | {ours} | {aim} | {theirs if release else ''} |", flush=True)


def extremes() -> None:
    print("| Problem | Time | Width | Bound | Peak memory |\n| --- | --: | --: | --- | --: |")
    with _environment(None) as environment:
        for name, problem in _EXTREMES.items():
            cells = in_new_process(_START + _WARM_UP + _BOUND.format(problem), environment)
            print(f"| {name} | {cells.strip()} |", flush=True)


def waits(release: Path | None) -> None:
    print("| Version | A road segment's step | The README's score, at first | In a new process |")
    print("| --- | --: | --: | --: |")
    for name, source in _versions(release).items():
        with _environment(source) as environment, tempfile.TemporaryDirectory() as folder:
            step = float(in_new_process(_START + _STEP, environment))
            empty = environment | {"NUMBA_CACHE_DIR": folder, "PORMAB_CACHE": folder}
            run = functools.partial(in_new_process, _README, empty)
            first, again = timed(run)[0], timed(run)[0]
        print(f"| {name} | {step:.2g} µs | {first:.0f} s | {again:.1f} s |", flush=True)


def standard(release: Path | None) -> None:
    print("| Version | All 30 bounds | The median one | Mean width | The widest |")
    print("| --- | --: | --: | --: | --: |")
    for name, source in _versions(release).items():
        with _environment(source) as environment:
            code = _START + _WARM_UP + _STANDARD.format(module=_yardstick(source))
            seconds, widths = np.loadtxt(in_new_process(code, environment).splitlines()).T
        times = f"{seconds.sum():.0f} s | {np.median(seconds):.1f} s"
        print(f"| {name} | {times} | {widths.mean():.3f} | {widths.max():.3f} |", flush=True)
