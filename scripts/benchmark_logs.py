"""From a log to a plan: EM beside hmmlearn, large logs, and how good the fits are."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import large_models as models
import numpy as np
import pandas as pd
from benchmark_scale import measured
from timing import Comparison, agree, race

import pormab_gym as pg
from pormab_gym._util.arrays import Floats, Ints
from pormab_gym.logs.fitting.em import EmRun
from pormab_gym.logs.fitting.groups import split_into_groups
from pormab_gym.logs.fitting.mixture_model import MixtureModel
from pormab_gym.logs.fitting.prior import Prior

# The lower seeds were used to tune the prior, so they are not measured.
_SEEDS = range(11, 16)
_FIT_AND_PLAN = """
fit = pg.fit({log!r}, pg.load_problem({guess!r}), kinds=3)
fit.problem.save({log!r} + ".json")
fitted = time.perf_counter()
pg.plan(pg.load_problem({log!r} + ".json"), {log!r}).save({log!r} + ".plan.csv")
result = f"{{fitted - started:.0f}} s to read and fit"
"""


class UniformAgent(pg.Agent):
    """Chooses every action with equal probability, whatever it costs."""

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng = rng

    def act(self, view: pg.View) -> Ints:
        return self._rng.integers(3, size=view.actions.shape)


class MisspecifiedPlanner(pg.Agent):
    """`lp-update`, planning and filtering with a model that need not be the true one."""

    def __init__(self, model: pg.Problem) -> None:
        self._arm = model.arms[0]
        self._planner = pg.make_agent("lp-update", model, softness=1)
        self._kernel = np.einsum("ast,aso->aost", self._arm.transitions, self._arm.signals)

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._planner.reset(episodes, rng)

    def act(self, view: pg.View) -> Any:
        if view.step == 0:
            self._beliefs: Floats = np.tile(self._arm.belief, (*view.actions.shape, 1))
        else:
            masses = np.einsum(
                "ens,enst->ent", self._beliefs, self._kernel[view.actions, view.signals]
            )
            self._beliefs = masses / masses.sum(axis=2, keepdims=True)
        return self._planner.act(pg.View(self._beliefs, view.signals, view.actions, view.step))


def _write_year(truth: pg.Problem, units: int, seed: int, path: Path, uniform: bool = True) -> None:
    """Write a log of 52 steps, with uniform actions or with a fifth of the units contacted."""
    budget = 2.0 * units if uniform else 0.3 * units
    year = pg.Problem(truth.arms[:1] * units, budget, horizon=52)
    pg.evaluate(
        year, UniformAgent() if uniform else "random", 1, seed, reduce_variance=False, log=path
    )


def _rough_guess(truth: pg.Problem) -> pg.Problem:
    """Return a guess that knows only the signals, the mean rewards and the zero transitions.

    In it, staying in a state is three times as likely as moving to any one other state.
    """
    arm = truth.arms[0]
    moves = (arm.transitions[:, :3, :3] > 0) * (1 + 2 * np.eye(3))
    rough = pg.Arm(
        moves / moves.sum(axis=2, keepdims=True),
        arm.signals[:, :3],
        np.einsum(
            "aks,k->as", arm.rewards.reshape(3, -1, 3), arm.belief.reshape(-1, 3).sum(axis=1)
        ),
        action_names=arm.action_names,
        signal_names=arm.signal_names,
    )
    return truth.replace(arms=[rough] * truth.n_arms)


def em_pass() -> Comparison:
    """Time one EM step of a plain hidden Markov model, against hmmlearn's."""
    from hmmlearn.hmm import CategoricalHMM  # type: ignore[import-untyped]

    rng = np.random.default_rng(0)
    units = 2000
    steps = 52
    transitions, emissions = rng.dirichlet(np.ones(3), (2, 1, 3))
    arm = pg.Arm(transitions, emissions, [0, 0, 1])
    signals = rng.integers(3, size=units * steps)
    unit, step = np.divmod(np.arange(units * steps), steps)
    log = pg.read_log(pd.DataFrame({"arm": unit, "step": step, "action": 0, "signal": signals}))
    model = MixtureModel(arm, 1, learn_signals=True)
    histories = split_into_groups(log, pg.Problem([arm], 0))[0].histories
    run = EmRun(model, histories, Prior(model, 0), model.guessed)

    def theirs() -> Any:
        peer = CategoricalHMM(3, n_iter=1, init_params="", implementation="scaling")
        peer.startprob_ = arm.belief
        peer.transmat_ = transitions[0]
        peer.emissionprob_ = emissions[0]
        return peer.fit(signals[:, None], [steps] * units)

    ours = model.to_arm(run.step(model.guessed).updated, None)
    agree(np.allclose(ours.transitions[0], theirs().transmat_), "an EM step")
    return race(lambda: run.step(model.guessed), theirs, 9)


def large_logs() -> None:
    """Print the time and memory that it takes to fit logs of several sizes, and to plan on them."""
    print("| Units, for 52 steps | Time | Cores busy | Peak memory | Of which |")
    print("| --: | --: | --: | --: | --- |")
    truth = models.hidden_patients(1)
    with tempfile.TemporaryDirectory() as folder:
        log, guess = Path(folder, "log.csv"), Path(folder, "guess.json")
        for units in (1000, 10_000, 30_000, 100_000, 300_000):
            _write_year(truth, units, _SEEDS[0], log)
            _rough_guess(truth).replace(budget=0.3 * units).save(guess)
            figures = measured(_FIT_AND_PLAN.format(log=str(log), guess=str(guess)))
            print(f"| {units:,} | {figures} |", flush=True)


def planning_on_fits() -> None:
    """Print the scores of planning on fits, over 104 steps with new people.

    A cell has the mean over the seeds, and the worst.
    """
    truths = {
        "Three outreach patients": models.hidden_patients(),
        "`UnknownPatients`": pg.make_problem("PORMAB-UnknownPatients-v0", arms=300),
        "Three responses, noisy signals": models.hidden_responses(),
    }
    print("| Kinds | Truth | Guess | 1 kind | 3 kinds | A fifth contacted | 3,000 people |")
    print("| --- |" + " --: |" * 6)
    cases = (300, True, 1), (300, True, 3), (300, False, 3), (3000, True, 3)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, truth in truths.items():
            guess = _rough_guess(truth)
            log = Path(folder, "log.csv")
            cells = [
                f"{pg.evaluate(truth, MisspecifiedPlanner(model), 20).score:.1f}"
                for model in (truth, guess)
            ]
            for units, uniform, kinds in cases:
                scores = []
                for seed in _SEEDS:
                    _write_year(truth, units, seed, log, uniform)
                    model = truth.replace(arms=pg.fit(log, guess, kinds).problem.arms[:300])
                    scores.append(pg.evaluate(truth, MisspecifiedPlanner(model), 20).score or 0.0)
                cells.append(f"{np.mean(scores):.1f} ({min(scores):.1f})")
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def coverage() -> None:
    """Print how often the true transitions lie inside their fitted intervals."""
    print("| One kind, 200 logs | People | Transitions inside their 95% interval | Mean width |")
    print("| --- | --: | --: | --: |")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for noise, units in ((0, 30), (0, 300), (0.3, 30), (0.3, 300)):
            truth = pg.make_problem(arms=1, noise=noise)
            log = Path(folder, "log.csv")
            moves = truth.arms[0].transitions
            hits, widths = [], []
            for seed in range(_SEEDS[0], _SEEDS[0] + 200):
                _write_year(truth, units, seed, log)
                rows = (
                    pg.fit(log, _rough_guess(truth), 1).to_frame().query("table == 'transitions'")
                )
                hits.append((rows.low <= moves[moves > 0]) & (moves[moves > 0] <= rows.high))
                widths.append(rows.high - rows.low)
            cells = f"{units} | {np.mean(hits):.1%} | {np.mean(widths):.2f}"
            print(f"| Outreach, noise {noise} | {cells} |", flush=True)
