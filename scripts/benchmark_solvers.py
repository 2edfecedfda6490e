"""The solvers, beside their peers."""

import functools
import importlib
import statistics
import tempfile
from pathlib import Path

import numpy as np
from benchmark_widths import sarsop
from scipy import sparse
from scipy.optimize import linprog
from timing import Comparison, agree, race, timed

import pormab_gym as pg
from pormab_gym.solvers.cache import kept_work

_CAP = 20  # seconds for SARSOP


def _against_sarsop(
    binary: Path, arm: pg.Arm, discount: float, price: float, tol: float
) -> tuple[float, float, bool]:
    """Our time, SARSOP's, and whether SARSOP reached `tol`. Both read the same file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "arm.pomdp"
        pg.write_pomdp(arm, path, discount, price)
        theirs, curve = timed(lambda: sarsop(binary, path, tol, _CAP))
        _, low, high = curve[-1]
        width = high - low - 1e-5 * max(abs(low), abs(high))  # it prints six digits
        if width > tol and theirs < _CAP:
            raise SystemExit(f"SARSOP stopped early, at {curve[-1]}")

        def solve() -> tuple[float, float]:
            found = pg.arm_value(pg.read_pomdp(path).arms[0], discount, tol=tol)
            agree(found.converged or width > tol, "only SARSOP reached the precision")
            return found.lower, found.upper

        ours, (lower, upper) = timed(solve)
    printed = 1e-5 * max(abs(low), abs(high))
    agree(lower <= high + printed and low - printed <= upper, f"{lower, upper} and {low, high}")
    return ours, min(theirs, _CAP), width <= tol


def _warm_up() -> None:
    arm = pg.make_problem().arms[0]
    pg.arm_value(arm, 0.95, 0.5)
    pg.arm_value(arm.replace(signals=np.tile(np.eye(3), (3, 1, 1)), signal_from="next"), 0.95)


def outreach_arms(binary: Path) -> Comparison:
    """With signals from the next state, so that the file needs no enlarged state."""
    _warm_up()
    times = []
    for index in range(20):
        problem = pg.make_problem(arms=20, states=3 + index % 3)
        arm = problem.arms[index].replace(signal_from="next")
        # Half the highest index: acting is worth it at some beliefs, and not at others.
        indices = pg.whittle_indices(arm, np.eye(arm.n_states), 0.95, points=50)[:, 0]
        price = float(indices.max() + max(indices.min(), 0)) / 2
        tol = 1e-3 * abs(pg.arm_value(arm, 0.95, price, tol=0.05).lower)
        agree(pg.arm_value(arm, 0.95, price, tol=tol).converged, "we did not reach 0.1%")
        times.append(_against_sarsop(binary, arm, 0.95, price, tol))
    ours, theirs, solved = zip(*times, strict=True)
    ratio = statistics.median(other / mine for mine, other, _ in times)
    note = f"SARSOP hit its cap on {solved.count(False)} of 20"
    return Comparison(statistics.median(ours), statistics.median(theirs), ratio, note)


def files(binary: Path, folder: Path) -> Comparison:
    _warm_up()
    times = {}
    for path in sorted(folder.glob("*.pomdp")):
        try:
            problem = pg.read_pomdp(path)
        except pg.PormabError:
            continue
        if problem.discount < 1:
            ours, theirs, solved = _against_sarsop(
                binary, problem.arms[0], problem.discount, 0, 1e-3
            )
            if solved:
                times[path.stem] = ours, theirs
    ours, theirs = map(statistics.geometric_mean, zip(*times.values(), strict=True))
    ratios = sorted(other / mine for mine, other in times.values())
    note = f"{len(times)} files, from {ratios[0]:.2g} to {ratios[-1]:.3g}"
    return Comparison(ours, theirs, theirs / ours, note)


def _observed_arm(rng: np.random.Generator, actions: int, states: int) -> pg.Arm:
    rewards = rng.random((actions, states)) * (1 + np.arange(actions)[:, None] / 2)
    transitions = rng.dirichlet(np.ones(states), (actions, states))
    signals = np.tile(np.eye(states), (actions, 1, 1))
    return pg.Arm(transitions, signals, rewards, belief=np.eye(states)[0], signal_from="next")


def bound() -> Comparison:
    """Three actions, and an infinite horizon. HiGHS gets its faster method, and a built matrix."""
    rng = np.random.default_rng(0)
    problem = pg.Problem([_observed_arm(rng, 3, 20) for _ in range(200)], 60)
    blocks = [(0.95 * arm.transitions - np.eye(20)).reshape(60, 20) for arm in problem.arms]
    charges = -np.tile(np.repeat([0.0, 1, 2], 20), 200)[:, None]
    programme = functools.partial(
        linprog,
        np.append([arm.belief for arm in problem.arms], 60 / 0.05),
        sparse.hstack([sparse.block_diag(blocks), sparse.coo_array(charges)], format="csr"),
        -np.ravel([arm.rewards for arm in problem.arms]),
        bounds=[(None, None)] * 4000 + [(0, None)],
    )
    simplex, (interior, exact) = (
        timed(functools.partial(programme, method=m)) for m in ("highs-ds", "highs-ipm")
    )

    def ours() -> None:
        kept_work(problem).clear()
        found = pg.lagrangian_bound(problem, infinite=True, tol=1e-5)
        agree(
            found.converged and found.lower - 1e-5 <= (exact.fun or 0) <= found.upper + 1e-5,
            "the bound",
        )

    ours()
    method = "highs-ds" if simplex[0] < interior else "highs-ipm"
    return race(ours, functools.partial(programme, method=method), rounds=3)._replace(note=method)


def indices() -> Comparison:
    """The peer runs without its test of indexability, which is its faster way."""
    with np.errstate():  # importing it changes NumPy's error mode
        peer = importlib.import_module("markovianbandit")
    arm, states = _observed_arm(np.random.default_rng(0), 2, 100), np.eye(100)

    def ours() -> object:
        return pg.whittle_indices(arm, states, 0.9)[:, 0]

    def theirs() -> object:
        bandit = peer.restless_bandit_from_P0P1_R0R1(*arm.transitions, *arm.rewards)
        return bandit.whittle_indices(check_indexability=False, discount=0.9)

    agree(np.allclose(np.array(ours()), np.array(theirs()), atol=1e-8), "the indices")
    return race(ours, theirs, rounds=101)
