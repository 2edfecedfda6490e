"""A planner that ignores every signal, to show what signals are worth."""

import numpy as np

from pormab_gym import Arm, Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.evaluation.agent import HarnessView
from pormab_gym.model.problem import with_each_type
from pormab_gym.model.simulator import Simulator

from .base import Planner
from .lp_update import LpUpdate


class OpenLoop(Planner):
    """`lp-update` for the same arms with no signals, on the beliefs that actions alone give."""

    given = "model, no signals"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._planner = LpUpdate(with_each_type(problem, _without_signals))
        self.notes = self._planner.notes

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._planner.reset(episodes, rng)
        self._filter = Simulator(self._planner.problem, episodes)  # Only its beliefs are used.

    def act(self, view: View) -> Ints:
        self._check_in_order(view)
        blind = self._filter
        if view.step:
            blind.step(view.actions, cut=False)
        else:
            blind.reset(np.zeros_like(blind.keys))
        return self._planner.act(HarnessView(blind.beliefs, blind.signals, view.actions, view.step))


def _without_signals(arm: Arm) -> Arm:
    return arm.replace(signals=np.ones((*arm.rewards.shape, 1)), signal_names=None)
