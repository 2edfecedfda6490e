"""A planner that ignores every signal, to show what signals are worth."""

import numpy as np

from pormab_gym import Problem, View
from pormab_gym.arrays import Ints
from pormab_gym.model.simulator import Simulator

from .base import Planner
from .lp_update import LpUpdate


class OpenLoop(Planner):
    """`lp-update` for the same arms with no signals, on the beliefs that actions alone give."""

    given = "model, no signals"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        types = [
            arm.replace(signals=np.ones((*arm.rewards.shape, 1)), signal_names=None)
            for arm in problem.arm_types
        ]
        self._planner = LpUpdate(problem.replace(arms=[types[kind] for kind in problem.type_of]))

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._planner.reset(episodes, rng)
        self._filter = Simulator(self._planner.problem, episodes)  # only its beliefs are used
        self._filter.reset(np.zeros(episodes, dtype=np.uint64))

    def act(self, view: View) -> Ints:
        if view.step:
            self._filter.step(view.actions, cut=False)
        blind = self._filter
        return self._planner.act(View(blind.beliefs, blind.signals, view.actions, view.step))
