"""A2C on beliefs."""

from typing import Any

import stable_baselines3

from .on_policy import OnPolicyLearner


class A2C(OnPolicyLearner):
    """One network over all arms' beliefs."""

    kind = "a2c"
    algorithm = stable_baselines3.A2C

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"normalize_advantage": True, "use_rms_prop": False}
