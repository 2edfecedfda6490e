"""What the planners share."""

import numpy as np

from pormab_gym import PormabError, Problem, View
from pormab_gym._util.arrays import Keys
from pormab_gym.evaluation.agent import check_view
from pormab_gym.model.problem import is_time_dependent
from pormab_gym.model.random_streams import spawned_keys, substreams

# A step's keys break ties. A planner's other draws come from this substream of them.
SAMPLING_STREAM = -2


class Planner:
    """An agent that is given the model. A subclass adds `act`.

    This class serves the built-in planners, and is not public. docs/agents.md has a planner to copy
    that uses only public names.

    Attributes:
        given: What the agent is given, as leaderboards show it.
        timeless: Whether its choice does not depend on the number of steps left.
        notes: A sentence for each way in which it had to leave its usual method.
        problem_fingerprint: `evaluate` refuses to run it on a problem with another fingerprint.
    """

    given = "model"
    timeless = False
    notes: tuple[str, ...] = ()
    _next_step = 0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.problem_fingerprint = problem.fingerprint

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._keys = spawned_keys(rng, episodes)

    def _check(self, view: View) -> None:
        """Check the view, because compiled code would not notice a wrong one."""
        check_view(view, self.problem, self.timeless and not is_time_dependent(self.problem))

    def _check_in_order(self, view: View) -> None:
        """Check the view for an agent that keeps its own beliefs, and so must see every step."""
        self._check(view)
        if view.step not in (0, self._next_step):
            raise PormabError(
                f"step {view.step} came in place of step {self._next_step}; this agent follows "
                "the episode, so show it every step from 0"
            )
        self._next_step = view.step + 1

    def _step_keys(self, view: View) -> Keys:
        """Check the view, and return this step's random `keys[episode]`, which break ties."""
        self._check(view)
        if len(getattr(self, "_keys", ())) != len(view.beliefs):
            raise PormabError(f"call reset({len(view.beliefs)}, rng) before act")
        return substreams(self._keys, view.step)
