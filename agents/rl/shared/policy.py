"""The shared network, as a policy for Stable-Baselines3."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor

from pormab_gym import PormabError
from pormab_gym._util.errors import check_integer

from .network import ArmNetwork

Array = np.ndarray[Any, Any]

# These arguments of `ActorCriticPolicy` shape a network that this policy does not build.
_UNSUPPORTED_ARGUMENTS = ("net_arch", "features_extractor_class", "activation_fn", "ortho_init")


class SharedPolicy(ActorCriticPolicy):
    """A policy in which one network scores each arm's actions, and a knapsack then chooses.

    The network sees the arm's row of a per-arm observation, and the mean of the other arms' rows.
    So the policy needs an env with an observation such as `"arm-beliefs"`, and with scores as its
    actions. Its `state_dict` fits any number of arms, unless it has identities.

    `SharedPPO` trains it best. `PPO` and `A2C` can train it too: they explore with Gaussian noise
    on the scores, and take the mean of the arms' values as the value.

    Args:
        observation_space: `[arm, feature]`. The algorithm supplies it and the next two.
        action_space: the `Box` of scores.
        lr_schedule: the schedule of the learning rate.
        width: the size of each hidden layer.
        layers: the number of hidden layers.
        signals: the number of signals, to give each arm a memory of them. `SharedPPO` sets it on
            the observation `"arm-signals"`, and is the only algorithm that can train a memory.
        identity: the length of an embedding that is learned for each arm. With one, the weights
            fit only these arms.
        actions: each arm's number of actions, if they differ. `SharedPPO` sets it.
        features: how many of a row's first features are used. By default all are. Setting
            `network.axes` can mix the rest in.
        log_std_init: the logarithm of the initial standard deviation of the Gaussian noise.
        **arguments: other arguments of `ActorCriticPolicy`, such as `optimizer_kwargs`.

    Attributes:
        network: the PyTorch module that the arms share.
    """

    def __init__(
        self,
        observation_space: gym.spaces.Space[Any],
        action_space: gym.spaces.Space[Any],
        lr_schedule: Schedule,
        width: int = 64,
        layers: int = 2,
        signals: int = 0,
        identity: int = 0,
        actions: Sequence[int] | None = None,
        features: int | None = None,
        log_std_init: float = -1.2,
        **arguments: Any,
    ) -> None:
        observation_shape = observation_space.shape or ()
        takes_scores = isinstance(action_space, gym.spaces.Box) and len(action_space.shape) == 1
        if len(observation_shape) != 2 or not takes_scores:
            raise PormabError(
                "SharedPolicy needs a per-arm observation, such as 'arm-beliefs', and "
                "action='scores'"
            )
        n_arms, self._row_size = observation_shape
        n_scores = gym.spaces.flatdim(action_space)
        n_actions = (
            np.full(n_arms, 1 + n_scores // n_arms) if actions is None else np.array(actions)
        )
        if n_actions.shape != (n_arms,) or (n_actions - 1).sum() != n_scores:
            raise PormabError(
                "the arms' counts of actions differ; list them in policy_kwargs, as actions"
            )
        for name in _UNSUPPORTED_ARGUMENTS:
            if name in arguments:
                raise PormabError(f"SharedPolicy has no {name}; give width and layers")
        if arguments.get("use_sde"):
            raise PormabError("SharedPolicy has no state-dependent noise; leave out use_sde")
        self._n_actions = n_actions  # [arm]
        self._n_features = features or self._row_size
        self._width = check_integer("width", width, 1)
        self._layers = check_integer("layers", layers, 1)
        self._n_signals = check_integer("signals", signals, 0)
        self._identity_size = check_integer("identity", identity, 0)
        super().__init__(
            observation_space, action_space, lr_schedule, log_std_init=log_std_init, **arguments
        )

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Return the actions, the values, and the actions' log-probabilities."""
        distribution, values = self._distribution_and_values(obs)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(
        self, obs: PyTorchObs, actions: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the values, the actions' log-probabilities, and the policy's entropies."""
        distribution, values = self._distribution_and_values(obs)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: PyTorchObs) -> DiagGaussianDistribution:
        """Return the Gaussian distribution of the scores."""
        distribution, _ = self._distribution_and_values(obs)
        return distribution

    def predict_values(self, obs: PyTorchObs) -> Tensor:
        """Return the mean of the arms' values, as `[env, 1]`."""
        _, values = self._distribution_and_values(obs)
        return values

    def predict(
        self,
        observation: Array | dict[str, Array],
        state: tuple[Array, ...] | None = None,
        episode_start: Array | None = None,
        deterministic: bool = False,
    ) -> tuple[Array, tuple[Array, ...] | None]:
        """Return the scores for one observation or for a batch.

        Args:
            observation: `[arm, feature]`, or `[env, arm, feature]`.
            state: with a memory, the state that the previous call returned.
            episode_start: `[env]`, which says whose memory to clear.
            deterministic: whether to leave out the Gaussian noise.

        Returns:
            The scores, as `ScoreActions` takes them, and the memory's new state or `None`.
        """
        observations, is_batch = self.obs_to_tensor(observation)
        assert isinstance(observations, Tensor)
        traces = None
        if state is not None and self.network.memory:
            (previous_traces,) = state
            continues = np.logical_not(False if episode_start is None else episode_start)
            previous_traces = previous_traces * np.reshape(continues, (-1, 1, 1))
            traces = torch.as_tensor(previous_traces, device=self.device)
        with torch.no_grad():
            inputs, traces = self.network.encode(observations.float(), traces)
            scores = self.network(inputs).scores
            if not deterministic:
                scores[..., 1:] += self.log_std.exp() * torch.randn_like(scores[..., 1:])
        actions = self.as_action(scores).cpu().numpy()
        new_state = None if traces is None else (traces.cpu().numpy(),)
        return actions if is_batch else actions[0], new_state

    def as_action(self, scores: Tensor) -> Tensor:
        """Turn `scores[env, arm, action]` into an action of `ScoreActions`.

        Scores that would leave its range are scaled down, which does not change what is chosen.
        """
        relative = self._relative_scores(scores)
        return relative / relative.abs().amax(1, keepdim=True).clamp(min=1)

    def _relative_scores(self, scores: Tensor) -> Tensor:
        """Return `[env, entry]`: each non-passive action's score, less its arm's passive score."""
        return (scores[..., 1:] - scores[..., :1])[:, self._has_score.to(scores.device)]

    def _distribution_and_values(
        self, observations: PyTorchObs
    ) -> tuple[DiagGaussianDistribution, Tensor]:
        if self.network.memory:
            raise PormabError("a SharedPolicy with memory is trained by SharedPPO")
        assert isinstance(observations, Tensor)
        assert isinstance(self.action_dist, DiagGaussianDistribution)
        inputs, _ = self.network.encode(observations.float())
        output = self.network(inputs)
        means = self._relative_scores(output.scores)
        distribution = self.action_dist.proba_distribution(means, self.log_std)
        return distribution, output.values.mean(1, keepdim=True)

    def _build(self, lr_schedule: Schedule) -> None:
        max_actions = int(self._n_actions.max())
        self.network = ArmNetwork(
            row_size=self._row_size,
            n_features=self._n_features,
            n_actions=max_actions,
            width=self._width,
            layers=self._layers,
            n_signals=self._n_signals,
            n_arms=len(self._n_actions),
            identity_size=self._identity_size,
        )
        self.log_std = torch.nn.Parameter(torch.tensor(float(self.log_std_init)))
        # [arm, non-passive action]
        self._has_score = torch.from_numpy(np.arange(1, max_actions) < self._n_actions[:, None])
        optimizer_kwargs = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **optimizer_kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {
            "observation_space": self.observation_space,
            "action_space": self.action_space,
            "lr_schedule": self._dummy_schedule,
            "width": self._width,
            "layers": self._layers,
            "signals": self._n_signals,
            "identity": self._identity_size,
            "actions": self._n_actions,
            "features": self._n_features,
        }
