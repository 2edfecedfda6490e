"""The agent `shared-ppo`: `SharedPPO` with our settings. `algorithm` has the method and sources.

This module chooses the observation, the length of the rollouts and the network's fixed projection.
It also lowers the temperature geometrically over the rounds, which are numbered from 0::

    T[round] = temperature cooling^(round / (rounds - 1))

To act, the agent gives the network's scores to the knapsack without noise.
"""

import dataclasses
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pormab_gym import Agent, PormabError, Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym._util.errors import check_choice, check_real, warn, warn_ignored
from pormab_gym.envs.arm_view import ArmView, padded_sizes
from pormab_gym.envs.compact import CompactBeliefs
from pormab_gym.envs.episodes import episodes_of
from pormab_gym.envs.instances import FRESH
from pormab_gym.runs.names import parse_name
from pormab_gym.scenarios.families import ENV_IDS, OVERRIDES, argument_names
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at

from ...base import Planner
from ..checkpoint import Arrays, Requirements
from ..learner import NEVER_LOG, Learner
from ..pca import principal_axes
from ..vec_env import PormabVecEnv
from .algorithm import SharedPPO
from .credit import Scales
from .network import ArmNetwork
from .policy import SharedPolicy

# These settings go to the algorithm unchanged.
_ALGORITHM_SETTINGS = ("batch_size", "n_epochs", "gae_lambda", "clip_range")

# The network sees at most this many principal components of an arm's parameters.
_MAX_COMPONENTS = 12

# When training is on fresh instances, the components are found from this many of them.
_PCA_INSTANCES = 20

# The embedding that is learned for each arm has this length.
_IDENTITY_SIZE = 8

# However many arms there are, the setting `rollout` does not cut a rollout below this many steps.
_MIN_ROLLOUT_STEPS = 50

# Beliefs over more states than this are compact, if the arms have a known part.
_MAX_FULL_BELIEF = 20

# In a belief or signal that is longer than this, most entries are near 0, so none is centred.
_MAX_CENTRED_WIDTH = 10


class SharedPPOAgent(Learner):
    """One network for all arms, with credit given arm by arm. Its `steps` are single arms'."""

    agent_name = "shared-ppo"
    given = "beliefs, arm parameters"
    transfers = True
    sees_the_step = True
    model: SharedPPO

    @property
    def _has_identities(self) -> bool:
        """Identities stand in for beliefs and parameters, and need arms that stay the same."""
        settings = self.settings
        on_signals = settings["given"] == "signals"
        return bool(on_signals and settings["identities"] and not settings["instances"])

    def _requirements(self) -> Requirements:
        return {"most actions, states and signals": padded_sizes(self.problem)}

    def _warn_of_unused_settings(self, overridden: Collection[str]) -> None:
        settings = self.settings
        if "identities" in overridden and settings["identities"] and not self._has_identities:
            warn_ignored("identities", "they need given=signals, and no fresh instances")
        if "parameters" in overridden and settings["parameters"] and settings["given"] == "signals":
            warn_ignored("parameters", "with given=signals, nothing of the model is shown")

    def _load_to_play(self, folder: Path, transfer: bool) -> Arrays:
        arrays = super()._load_to_play(folder, transfer)
        if self._has_identities and self.config.problem_fingerprint != self.problem.fingerprint:
            warn(f"{folder} learned who another problem's arms are; it takes these for strangers")
            shape = self.problem.n_arms, _IDENTITY_SIZE
            arrays["policy/network.identities"] = np.zeros(shape, np.float32)
        return arrays

    def _build_model(self, seed: int) -> SharedPPO:
        settings = self.settings
        problem = self.problem
        content = check_choice("given", settings["given"], ("beliefs", "signals"))
        for name in ("temperature", "cooling"):
            check_real(name, settings[name], 1e-3)
        parameters = settings["parameters"] and content == "beliefs"
        self.given = f"{content}, arm parameters" if parameters else content
        has_long_beliefs = content == "beliefs" and problem.belief_shape[1] > _MAX_FULL_BELIEF
        if has_long_beliefs and CompactBeliefs(problem).has_known_part:
            content = "compact"

        n_steps = self._rollout_steps()
        env = self._make_env(content, parameters, n_steps)
        self._arm_view = ArmView(problem, content, parameters)
        n_parameters = self._arm_view.n_parameters
        n_other_features = self._arm_view.space.shape[1] - n_parameters
        model = SharedPPO(
            SharedPolicy,
            env,
            n_steps=n_steps,
            policy_kwargs={
                "width": settings["width"],
                "layers": settings["layers"],
                "identity": _IDENTITY_SIZE if self._has_identities else 0,
                "features": n_other_features + min(n_parameters, _MAX_COMPONENTS),
                "optimizer_kwargs": {"fused": True, "eps": 1e-5},
            },
            seed=seed,
            device="cpu",
            **{name: settings[name] for name in _ALGORITHM_SETTINGS},
        )
        network = model.policy.network
        if self._arm_view.width > _MAX_CENTRED_WIDTH:
            network.shift[: self._arm_view.width] = 0
        if n_parameters:
            self._project_parameters(network, env, first_parameter=n_other_features)
        return model

    def _rollout_steps(self) -> int:
        """Return the steps of each env in a rollout, chosen to divide an episode evenly."""
        horizon = self.problem.horizon
        limit = max(self.settings["rollout"] // self.problem.n_arms, _MIN_ROLLOUT_STEPS)
        rollouts_per_episode = math.ceil(horizon / min(self.settings["n_steps"], limit))
        return math.ceil(horizon / rollouts_per_episode)

    def _make_env(self, content: str, parameters: bool, n_steps: int) -> PormabVecEnv:
        settings = self.settings
        problem = self.problem
        samples_per_rollout = min(settings["rollout"], settings["steps"] / settings["rounds"])
        n_envs = max(round(samples_per_rollout / n_steps / problem.n_arms), 1)
        arguments: dict[str, Any] = {
            "observation": f"arm-{content}",
            "parameters": parameters,
            "action": "scores",
            # Expected rewards have less noise, but only an agent that knows the model has them.
            "arm_rewards": "expected" if parameters else True,
        }
        family = settings["instances"]
        if not family:
            return PormabVecEnv(problem, n_envs, **arguments)
        env = _env_of_fresh_instances(problem, family, n_envs, arguments)
        if padded_sizes(env.problem) != padded_sizes(problem):
            raise PormabError(f"instances={family} has arms of other sizes than the problem's")
        return env

    def _project_parameters(
        self, network: ArmNetwork, env: PormabVecEnv, first_parameter: int
    ) -> None:
        """Make the network see the principal components of the parameters that end each row."""
        n_instances = _PCA_INSTANCES if self.settings["instances"] else 1
        parameters = np.concatenate(
            [np.unique(env.reset()[0, :, first_parameter:], axis=0) for _ in range(n_instances)]
        )
        mean, axes = principal_axes(parameters.astype(np.float64), _MAX_COMPONENTS)
        components = slice(first_parameter, first_parameter + axes.shape[1])
        network.shift[first_parameter:] = torch.from_numpy(mean)
        network.axes[first_parameter:] = 0
        network.axes[first_parameter:, components] = torch.from_numpy(axes)

    def _learn(self, steps: int) -> int:
        model = self.model
        settings = self.settings
        n_arms = self.problem.n_arms
        progress = self.config.rounds_done / max(settings["rounds"] - 1, 1)
        model.temperature = settings["temperature"] * settings["cooling"] ** progress
        if "units" in self._statistics:
            model.scales = Scales(*self._statistics["units"].tolist())
        steps_before = model.num_timesteps
        # `learn` finishes its last rollout, so ask for one rollout less to stay within `steps`.
        env_steps = max(steps // n_arms - model.n_steps * model.n_envs + 1, 1)
        model.learn(env_steps, reset_num_timesteps=False, log_interval=NEVER_LOG)
        assert model.scales is not None
        self._statistics["units"] = np.array(dataclasses.astuple(model.scales))
        return (model.num_timesteps - steps_before) * n_arms

    def _make_greedy_agent(self) -> Agent:
        return _KnapsackAgent(self.problem, self._arm_view, self.model.policy.network)


class _KnapsackAgent(Planner):
    """Takes the joint action that fits the budget and has the greatest sum of scores."""

    def __init__(self, problem: Problem, arm_view: ArmView, network: ArmNetwork) -> None:
        super().__init__(problem)
        self._arm_view = arm_view
        self._network = network
        self._traces: torch.Tensor | None = None

    def act(self, view: View) -> Ints:
        tie_keys = self._step_keys(view)
        if self._network.memory:
            self._check_in_order(view)
        beliefs = np.ascontiguousarray(view.beliefs, np.float64)
        observations = np.concatenate([view.signals, view.actions], axis=1).astype(np.int64)
        rows = torch.from_numpy(self._arm_view(beliefs, observations, view.step))
        with torch.no_grad():
            inputs, self._traces = self._network.encode(rows, self._traces if view.step else None)
            scores = self._network(inputs).scores
        return allocate(scores.double().numpy(), constraints_at(self.problem, view.step), tie_keys)


def _env_of_fresh_instances(
    problem: Problem, scenario: str, n_envs: int, env_arguments: dict[str, Any]
) -> PormabVecEnv:
    """Return an env on fresh instances of a scenario, which never draws `problem` itself.

    The instances have the problem's number of arms, budget, discount and horizon. If the problem is
    named as a scenario, such as `PORMAB-v0,noise=0.2`, they also have the arguments in that name.
    Arguments in `scenario` override all of those.
    """
    family, scenario_arguments = parse_name(scenario)
    inherited = {}
    if problem.name and problem.name.partition(",")[0] in ENV_IDS:
        _, problem_arguments = parse_name(problem.name)
        accepted = argument_names(family)
        inherited = {name: value for name, value in problem_arguments.items() if name in accepted}
    inherited |= {name: getattr(problem, name) for name in OVERRIDES} | {"arms": problem.n_arms}
    arguments = env_arguments | inherited | scenario_arguments | {"instance_seed": FRESH}
    env = PormabVecEnv(family, n_envs, **arguments)
    instances = episodes_of(env).instances
    assert instances is not None
    instances.held_out = problem.fingerprint
    return env
