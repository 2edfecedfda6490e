"""The Gymnasium env."""

import os
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from .._util.arrays import Ints
from .arguments import (
    ProblemSource,
    requested_instance,
    resolve_problem,
    warn_if_argument,
    warn_if_horizon_grew,
)
from .episodes import RENDER_MODES, RESET_INFO, Episodes, HasEpisodes
from .spaces import action_space


class PormabEnv(HasEpisodes, gym.Env[Any, Ints]):
    """A partially observable restless bandit: spend a budget on arms whose states are hidden.

    Each arm is a small POMDP. In each step the agent picks an action for every arm, and the
    actions' costs must fit the budget. Every arm then earns a reward, moves to its next state and
    emits a signal, whether or not it was acted on. Make the env with `gym.make("PORMAB-v0")`, or
    with the ID of any other scenario.

    **Actions.** The space is `MultiDiscrete`, with one entry for each arm. Action 0 is passive and
    costs nothing. A joint action that costs more than the budget is cut down: the arms are served
    in a fresh random order, and each gets its action if that still fits, and otherwise its dearest
    action that does. An action that is out of range raises `PormabError` and changes nothing.

    **Observations.** The `observation` argument chooses among these:

    - `"signals"`: a `MultiDiscrete` with each arm's last signal, followed by each arm's last
      executed action. A signal's highest value means that there has been none yet.
    - `"beliefs"`: a flat float32 `Box` with each arm's exact belief, one arm after another.
    - `"compact"`: the same, but a known part of the state, such as an age, is a single number.
    - `"arm-signals"`, `"arm-beliefs"` and `"arm-compact"`: a float32 `Box` `[arm, feature]`. A row
      has the arm's last signal or its belief, its last action, the time left and the budget.

    **Rewards.** The reward is the sum over the arms of `rewards[action, hidden state]`. The last
    step's reward includes any final rewards. The env does not apply the problem's discount.

    **Starting state.** Each arm's hidden state is drawn from its initial belief.

    **Ending.** An episode is `truncated` at the problem's horizon, and is never `terminated`. A
    further step needs a reset, and so does a step after one that was interrupted, as by Ctrl-C.

    **Info.** `requested_cost` is the cost of the action as it was given, `cost` is that of the
    executed action, and `overspent` says whether the action was cut down.

    Args:
        problem: a `Problem` or the path of a problem file, to use in place of the scenario.
        observation: what the agent observes, as described above.
        parameters: whether each row of a per-arm observation ends with that arm's parameters.
        arm_rewards: whether `info["arm_rewards"]` holds each arm's part of the reward. These reveal
            the hidden states, so they are for training only. With `"expected"`, they are the
            rewards' means under the beliefs.
        on_overspend: `"cut"`, or `"raise"` to refuse an action that costs more than the budget and
            leave the env as it was.
        render_mode: `"ansi"` for a table as text, or `"rgb_array"` for a picture.
        scenario: the env ID of the scenario. `gym.make` supplies it.
        spec_horizon: the horizon of the env whose spec this one is made from. The spec supplies
            it, so that the env can warn if the spec's time limit is too short for a new horizon.
        **arguments: the scenario's arguments, such as `arms`, `budget`, `noise` and
            `instance_seed`. With `instance_seed="fresh"`, each episode has a new instance.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012
    _spec: EnvSpec | None = None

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
        spec_horizon: int | None = None,
        **arguments: Any,
    ) -> None:
        problem, instances = resolve_problem(problem, scenario, arguments)
        warn_if_horizon_grew(problem.horizon, spec_horizon)
        self._episodes = Episodes(
            problem,
            instances,
            count=1,
            observation=observation,
            parameters=parameters,
            arm_rewards=arm_rewards,
            on_overspend=on_overspend,
            render_mode=render_mode,
        )
        self.observation_space = self._episodes.observer.space
        self.action_space = action_space(problem)

    @property
    def spec(self) -> EnvSpec | None:
        """The spec from which `gym.make` can remake the env.

        Its `max_episode_steps` is the problem's horizon, which the registration cannot know. Paths
        among its arguments are strings, so that it can be saved as JSON.
        """
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            horizon = self.problem.horizon
            kwargs = {
                name: os.fspath(value) if isinstance(value, os.PathLike) else value
                for name, value in spec.kwargs.items()
            }
            kwargs["spec_horizon"] = horizon
            spec = replace(spec, max_episode_steps=spec.max_episode_steps or horizon, kwargs=kwargs)
        self._spec = spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: decides all the episode's random draws. Without one, the episode follows from
                the one before it.
            options: `{"instance_seed": n}` changes to that instance of the scenario.

        Returns:
            The first observation, and an `info` that has the keys of a step's, with zeros.
        """
        instance_seed = requested_instance(options)
        super().reset(seed=seed)
        episodes = self._episodes
        episodes.reset([seed], self.np_random, instance_seed)
        info = RESET_INFO.copy()
        if episodes.arm_rewards:
            info["arm_rewards"] = np.zeros(self.problem.n_arms)
        return episodes.observer.single(), info

    def step(self, action: Ints) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take an action for each arm.

        Returns:
            The observation, the reward, `terminated`, `truncated` and `info`.
        """
        episodes = self._episodes
        arm_rewards = episodes.arm_rewards
        try:
            if arm_rewards:
                arm_rewards.before_step()
            reward, requested_cost, cost = episodes.step_alone(action)
            info: dict[str, Any] = {
                "overspent": requested_cost > cost,
                "requested_cost": requested_cost,
                "cost": cost,
            }
            if arm_rewards:
                info["arm_rewards"] = arm_rewards.after_step()[0]
            return episodes.observer.single(), reward, False, episodes.ended, info
        except BaseException as error:
            episodes.note_failed_step(error)
            raise

    def render(self) -> Any:
        """Show the beliefs, actions and spending so far, as text or as an RGB array."""
        return self._episodes.render(0)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """As in Gymnasium, but warn if `name` is an argument that only `gym.make` can set."""
        # Without `force`, the value ends up on a wrapper, where `__setattr__` cannot see it.
        if not force:
            warn_if_argument(name)
        return super().set_wrapper_attr(name, value, force=force)
