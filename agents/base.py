"""What the planners share."""

import numpy as np

from pormab_gym import PormabError, Problem, View
from pormab_gym.arrays import Keys
from pormab_gym.model.luck import branches, spawned_keys


class Planner:
    """An agent that is given the model. A subclass adds `act`."""

    given = "model"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._made_for = problem.fingerprint  # `evaluate` refuses to run it on another
        self._shape = problem.n_arms, max(arm.n_states for arm in problem.arm_types)

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._keys = spawned_keys(rng, episodes)

    def _luck(self, view: View) -> Keys:
        """`[episode]`: this step's keys, for ties and other draws."""
        if len(getattr(self, "_keys", ())) != len(view.beliefs):
            raise PormabError(f"call reset({len(view.beliefs)}, rng) before act")
        if view.beliefs.shape[1:] != self._shape:  # compiled code would not notice
            raise PormabError(
                f"the beliefs have shape {view.beliefs.shape}; [arm, state] must be {self._shape}"
            )
        return branches(self._keys, view.step)
