"""The Gymnasium env."""

import os
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from .._util.arrays import Ints
from .arguments import ProblemSource, instance_option, resolve_problem, warn_if_argument
from .arm_rewards import ArmRewards
from .episodes import NOTHING_SPENT, RENDER_MODES, Episodes, OnEpisodes
from .observer import Observer
from .spaces import action_space


class PormabEnv(OnEpisodes, gym.Env[Any, Ints]):
    """Spend a budget on arms whose states cannot be seen.

    **Action:** `MultiDiscrete`, one level an arm.

    **Observation:** `MultiDiscrete`: each arm's last signal (the highest value means "none yet"),
    then each arm's last executed action. `BeliefObservation` turns it into beliefs.

    **Reward:** the sum over arms of `rewards[action, hidden state]`.

    **Overspending:** an action that costs more than the budget is cut down. The arms are served
    in a fresh random order: each gets its action if that still fits, and otherwise its dearest
    action that does. `info` holds `overspent`, `requested_cost` and the executed `cost`.

    **Ending:** `truncated` at the problem's horizon, and never `terminated`. After a step that is
    interrupted, as by Ctrl-C, the env needs a reset.

    Args:
        problem: a `Problem` or a file's path, in place of the scenario.
        observation: `"signals"`; `"beliefs"` or `"compact"` as from `BeliefObservation`; or
            `[arm, feature]` for `"arm-signals"`, `"arm-beliefs"` and `"arm-compact"`.
        parameters: add each arm's own numbers to its features.
        arm_rewards: put each arm's part of the reward in `info`, for training only; with
            `"expected"`, its mean under the belief.
        on_overspend: `"cut"`, or `"raise"` to refuse the action and leave the env as it was.
        render_mode: `"ansi"` or `"rgb_array"`.
        scenario: the family's env ID; set by `gym.make`.
        **arguments: the family's, such as `arms`, `budget`, `noise` and `instance_seed`. That
            may be `"fresh"`, for a new instance in each episode.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        problem: ProblemSource = None,
        *,
        observation: str = "signals",
        parameters: bool = False,
        arm_rewards: bool | str = False,
        on_overspend: str = "cut",
        render_mode: str | None = None,
        scenario: str = "PORMAB-v0",
        **arguments: Any,
    ) -> None:
        source = resolve_problem(problem, scenario, arguments)
        self._episodes = Episodes(*source, 1, on_overspend, render_mode)
        self._observer = Observer(self._episodes.simulator, observation, parameters)
        self._arm_rewards = ArmRewards.asked(self._episodes.simulator, arm_rewards)
        self.observation_space = self._observer.space
        self.action_space = action_space(self.problem)

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """It has the horizon, which no registration can know, and a file's path as text."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            texts = {k: os.fspath(v) for k, v in spec.kwargs.items() if isinstance(v, os.PathLike)}
            steps = spec.max_episode_steps or self.problem.horizon
            spec = replace(spec, max_episode_steps=steps, kwargs=spec.kwargs | texts)
        self._spec = spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """`options={"instance_seed": n}` changes to that instance of the scenario."""
        instance = instance_option(options)
        super().reset(seed=seed)
        self._episodes.reset([seed], self.np_random, instance)
        earned = {"arm_rewards": np.zeros(self.problem.n_arms)} if self._arm_rewards else {}
        return self._observer.alone(), NOTHING_SPENT | earned

    def step(self, action: Ints) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        episodes = self._episodes
        try:
            if self._arm_rewards:
                self._arm_rewards.note()
            reward, requested, spent = episodes.step_alone(action)
            info: dict[str, Any] = {
                "overspent": requested > spent,
                "requested_cost": requested,
                "cost": spent,
            }
            if self._arm_rewards:
                info["arm_rewards"] = self._arm_rewards()[0]
            return self._observer.alone(), reward, False, episodes.ended, info
        except BaseException as error:
            episodes.note_failed_step(error)
            raise

    def render(self) -> Any:
        return self._episodes.render(0)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if not force:  # a wrapper asks, and will then keep the value itself
            warn_if_argument(name)
        return super().set_wrapper_attr(name, value, force=force)
