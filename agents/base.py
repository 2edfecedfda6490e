"""What the planners share."""

import numpy as np

from pormab_gym import PormabError, Problem, View
from pormab_gym._util.arrays import Keys
from pormab_gym.evaluation.agent import check_view
from pormab_gym.model.problem import needs_the_step
from pormab_gym.model.random_streams import spawned_keys, substreams


class Planner:
    """An agent that is given the model. A subclass adds `act`."""

    given = "model"
    timeless = False  # whether its choice does not depend on the steps left
    _next_step = 0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.problem_fingerprint = problem.fingerprint  # `evaluate` refuses to run it on another

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._keys = spawned_keys(rng, episodes)

    def _check(self, view: View) -> None:
        """Compiled code would not notice a wrong view."""
        check_view(view, self.problem, self.timeless and not needs_the_step(self.problem))

    def _follow(self, view: View) -> None:
        """`_check`, for an agent that keeps its own beliefs and so needs every step."""
        self._check(view)
        if view.step not in (0, self._next_step):
            raise PormabError(
                f"step {view.step} came in place of step {self._next_step}; this agent follows "
                "the episode, so show it every step from 0"
            )
        self._next_step = view.step + 1

    def _luck(self, view: View) -> Keys:
        """`[episode]`: this step's keys, for ties and other draws. It checks the view too."""
        self._check(view)
        if len(getattr(self, "_keys", ())) != len(view.beliefs):
            raise PormabError(f"call reset({len(view.beliefs)}, rng) before act")
        return substreams(self._keys, view.step)
