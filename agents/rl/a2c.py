"""The agent `a2c`: advantage actor-critic, with one network over all arms' beliefs.

After each rollout it takes one gradient step on::

    loss = -A log pi(a | b) + 0.5 (V(b) - R)^2 - ent_coef entropy(pi(. | b))

where `b` is all arms' beliefs, and the advantage `A` and return `R` are as in `on_policy`. The
implementation is Stable-Baselines3's, with Adam and normalised advantages. Its source for the
method is arXiv 1602.01783.
"""

from typing import Any

import stable_baselines3

from .on_policy import OnPolicyLearner


class A2C(OnPolicyLearner):
    """A2C with one network over all arms' beliefs."""

    agent_name = "a2c"
    algorithm = stable_baselines3.A2C

    def _algorithm_arguments(self) -> dict[str, Any]:
        return super()._algorithm_arguments() | {"normalize_advantage": True, "use_rms_prop": False}
