"""Building components: Vora et al.'s model (leadcatlab/welfare-maximization-cdc).

The wear, costs, reward and horizon are published. The mix of components and a budget for each step
are ours.
"""

import numpy as np

from ...model.arm import Arm
from ...model.problem import Problem
from ..parts import blurred, budget_for, tidy

# name: (Weibull shape, its scale, the cost of replacing, that of inspecting)
_COMPONENTS = {
    "air handling": (2.00, 37.22, 251, 4),
    "steep roof": (1.89, 46.37, 220, 3),
    "carpeting": (1.88, 25.83, 130, 2),
    "pipes": (1.72, 44.70, 108, 2),
    "lighting": (1.68, 33.05, 93, 1),
    "stairs": (2.28, 65.69, 86, 1),
    "flooring": (2.48, 44.95, 84, 1),
    "other roofing": (1.77, 36.92, 49, 1),
    "boilers": (1.66, 32.60, 45, 1),
    "tiles": (1.57, 39.79, 40, 1),
    "sprinklers": (1.26, 30.97, 24, 1),
    "glazed doors": (1.39, 28.72, 22, 1),
}
_GRAIN = 1e10  # densities are rounded to whole numbers, which are the same on every machine


def buildings(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Parts of a building decay unseen, and are lost for good at 0. Their costs differ tenfold."""
    condition = np.arange(101)
    nothing, shown = np.eye(102)[[101] * 101], np.eye(101, 102)
    signals, names = tidy(blurred([nothing, shown, shown], noise)), list(map(str, condition))

    def component(name: str) -> Arm:
        shape, scale, replacing, inspecting = _COMPONENTS[name]
        drop = (102 - condition) / scale
        wear = np.tril([(_GRAIN * drop ** (shape - 1) * np.exp(-(drop**shape))).round()] * 101)
        wear /= wear.sum(axis=1, keepdims=True)
        return Arm(
            [wear, wear, np.eye(101)[100 * (condition > 0)]],
            signals,
            rewards=condition > 0,
            costs=[0, inspecting, replacing],
            belief=np.eye(101)[100],
            signal_from="next",
            name=name,
            state_names=[f"condition {name}" for name in names],
            action_names=["nothing", "inspect", "replace"],
            signal_names=[*names, "nothing"],
        )

    # Equally many of each; the seed decides which get one more.
    kinds, offset = list(map(component, _COMPONENTS)), np.random.default_rng(instance_seed).random()
    stock = [kinds[int((arm + offset) * len(kinds) / arms)] for arm in range(arms)]
    return Problem(stock, budget_for(arms, 10, 251), discount=1, horizon=100)
