"""The Gymnasium env."""

from typing import Any

import gymnasium as gym

from ..arrays import Ints
from .arguments import ProblemSource, check_no_options, resolve_problem, warn_if_argument
from .episodes import RENDER_MODES, Episodes, OnEpisodes
from .spaces import action_space, signal_space


class PormabEnv(OnEpisodes, gym.Env[Ints, Ints]):
    """Spend a budget on arms whose states cannot be seen.

    **Action:** `MultiDiscrete`, one level an arm.

    **Observation:** `MultiDiscrete`: each arm's last signal (the highest value means "none yet"),
    then each arm's last executed action. `BeliefObservation` turns it into beliefs.

    **Reward:** the sum over arms of `rewards[action, hidden state]`.

    **Overspending:** an action that costs more than the budget is cut down. The arms are served
    in a fresh random order: each gets its action if that still fits, and otherwise its dearest
    action that does. `info` holds `overspent`, `requested_cost` and the executed `cost`.

    **Ending:** `truncated` at the problem's horizon, and never `terminated`.

    Args:
        problem: a `Problem` or a file's path, in place of the scenario.
        on_overspend: `"cut"`, or `"raise"` to refuse the action and leave the env as it was.
        render_mode: `"ansi"` or `"rgb_array"`.
        scenario: the family's env ID; set by `gym.make`.
        **arguments: the family's, such as `arms`, `budget`, `noise` and `instance_seed`.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        problem: ProblemSource = None,
        *,
        on_overspend: str = "cut",
        render_mode: str | None = None,
        scenario: str = "PORMAB-v0",
        **arguments: Any,
    ) -> None:
        problem = resolve_problem(problem, scenario, arguments)
        self._episodes = Episodes(problem, 1, on_overspend, render_mode)
        self.observation_space = signal_space(self.problem)
        self.action_space = action_space(self.problem)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Ints, dict[str, Any]]:
        check_no_options(options)
        super().reset(seed=seed)
        self._episodes.reset([seed], self.np_random)
        return self._episodes.simulator.observations[0].copy(), {}

    def step(self, action: Ints) -> tuple[Ints, float, bool, bool, dict[str, Any]]:
        episodes = self._episodes
        reward, requested, spent = episodes.step_alone(action)
        info = {"overspent": requested > spent, "requested_cost": requested, "cost": spent}
        return episodes.simulator.observations[0].copy(), reward, False, episodes.ended, info

    def render(self) -> Any:
        return self._episodes.render(0)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if not force:  # a wrapper asks, and will then keep the value itself
            warn_if_argument(name)
        return super().set_wrapper_attr(name, value, force=force)
