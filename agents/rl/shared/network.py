"""The network that all arms share.

For arm `n`, with the row `x[n]` of the per-arm observation::

    f[n] = (x[n] - shift) axes
    value[n], scores[n] = MLP(f[n], mean of f over the other arms, memory[n], identity[n])

The memory and the identity are optional. Without identities the network is equivariant to
permutations of the arms, and its weights fit any number of them.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .memory import Memory

# Features lie between 0 and 1, and are centred by taking off this typical value.
_FEATURE_CENTRE = 0.3

# They are then multiplied by this, to give them a spread of about 1.
_FEATURE_GAIN = 3

# Some initial weights are scaled by this, so that the first policy is nearly uniform and takes
# almost no notice of the other arms.
_SMALL_INITIAL_SCALE = 0.01


class NetworkOutput(NamedTuple):
    """The leading axes are those of the inputs."""

    scores: Tensor  # [..., action]
    values: Tensor  # [...]
    hidden: Tensor  # [..., unit]: the last hidden layer


class ArmNetwork(nn.Module):
    """Gives an arm's value and its actions' scores.

    Checkpoints store the weights under the names of these attributes, so those cannot change.

    Args:
        row_size: the length of an arm's row of the observation.
        n_features: the length of that row after its projection.
        n_actions: the greatest number of actions that any arm has.
        width: the size of each hidden layer.
        layers: the number of hidden layers.
        n_signals: the number of signals, to give each arm a `Memory`, or 0 for none.
        n_arms: the number of arms, which matters only for identities.
        identity_size: the length of each arm's learned embedding, or 0 for none.

    Attributes:
        shift: `[row_size]`, which is subtracted from a row. It is not trained.
        axes: `[row_size, n_features]`, the projection of the shifted row. It is not trained.
        identities: `[arm, identity_size]`, or `None`.
        seer: with a memory, the head that predicts each action's reward and signal.
    """

    shift: Tensor
    axes: Tensor

    def __init__(
        self,
        *,
        row_size: int,
        n_features: int,
        n_actions: int,
        width: int,
        layers: int,
        n_signals: int,
        n_arms: int,
        identity_size: int,
    ) -> None:
        super().__init__()
        self._n_actions = n_actions
        self.register_buffer("shift", torch.full((row_size,), _FEATURE_CENTRE))
        self.register_buffer("axes", _FEATURE_GAIN * torch.eye(row_size, n_features))
        self.memory = Memory(n_signals, n_actions) if n_signals else None
        self.identities = (
            nn.Parameter(torch.zeros(n_arms, identity_size)) if identity_size else None
        )
        memory_size = self.memory.size if self.memory else 0
        self.first = nn.Linear(2 * n_features + memory_size + identity_size, width)
        self.trunk = nn.Sequential(nn.SiLU())
        for _ in range(layers - 1):
            self.trunk.extend([nn.Linear(width, width), nn.SiLU()])
        self.head = nn.Linear(width, 1 + n_actions)
        if self.memory:
            self.seer = nn.Linear(width, n_actions * (1 + self.memory.bins.shape[1]))
        weights_on_other_arms = self.first.weight[:, n_features : 2 * n_features]
        for weights in (self.head.weight, self.head.bias, weights_on_other_arms):
            weights.data.mul_(_SMALL_INITIAL_SCALE)

    def encode(self, rows: Tensor, traces: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """Turn `rows[env, arm, entry]` into inputs for `forward`, and update the memory's traces.

        Nothing here is trained, so a rollout's inputs can be stored and shuffled arm by arm.
        """
        features = rows @ self.axes - self.shift @ self.axes
        n_others = max(features.shape[1] - 1, 1)
        parts = [features, (features.sum(1, keepdim=True) - features) / n_others]
        if self.memory:
            memory_features, traces = self.memory(rows, traces)
            parts.append(_FEATURE_GAIN * memory_features)
        return torch.cat(parts, -1), traces

    def forward(self, inputs: Tensor, arms: Tensor | None = None) -> NetworkOutput:
        """Evaluate `inputs[env, arm, input]`, or `inputs[sample, input]` with `arms[sample]`."""
        if self.identities is not None:
            identities = self.identities if arms is None else self.identities.index_select(0, arms)
            inputs = torch.cat([inputs, identities.expand(*inputs.shape[:-1], -1)], -1)
        hidden = self.trunk(self.first(inputs))
        outputs = self.head(hidden)
        return NetworkOutput(scores=outputs[..., 1:], values=outputs[..., 0], hidden=hidden)

    def predict_outcomes(self, hidden: Tensor, actions: Tensor) -> Tensor:
        """Predict the reward and the binned signal of `actions[sample]`, as `[sample, 1 + bin]`.

        This auxiliary task teaches the network what a memory or an identity says about an arm.
        """
        predictions: Tensor = self.seer(hidden).unflatten(-1, (self._n_actions, -1))
        return predictions[torch.arange(len(actions), device=actions.device), actions]
