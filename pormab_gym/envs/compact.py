"""Beliefs without their zeros, for arms with a known part, such as a road's age."""

import numpy as np

from .._util.arrays import Floats, Ints
from ..model.arm import Arm
from ..model.problem import Problem
from ..solvers.graph.bundle import known_part


class CompactBeliefs:
    """Each arm's known part as one number, if it has one, and then its belief over the rest.

    Attributes:
        sizes: `[arm]`, the numbers for each.
        known: whether any arm has a known part.
    """

    def __init__(self, problem: Problem) -> None:
        found: dict[object, tuple[int, Ints]] = {}
        layouts = []
        for arm in problem.arm_types:
            key = arm.moves.key, arm.emissions.key, arm.signal_from, (arm.belief > 0).tobytes()
            if key not in found:
                found[key] = len(found), _members(arm)
            layouts.append(found[key][0])
        tables = [members for _, members in found.values()]
        parts, widths = np.transpose([members.shape for members in tables])
        # [layout, part, place]: a state, or -1; and [layout, state]: its part.
        self._members = np.full((len(tables), parts.max(), widths.max()), -1)
        self._part_of = np.zeros((len(tables), problem.belief_shape[1]), np.int64)
        for index, members in enumerate(tables):
            self._members[index, : len(members), : members.shape[1]] = members
            self._part_of[index, members[members >= 0]] = np.nonzero(members >= 0)[0]
        self._layout = np.array(layouts)[problem.type_of]
        self._last = parts[self._layout] - 1
        self.sizes: Ints = widths[self._layout] + (self._last > 0)
        self.known = bool(self._last.any())

    def __call__(self, beliefs: Floats) -> Floats:
        """`[..., arm, state]` to `[..., arm, entry]`, zero-padded."""
        part = self._part_of[self._layout, beliefs.argmax(axis=-1)]
        states = self._members[self._layout, part]
        rest = np.take_along_axis(beliefs, states, axis=-1) * (states >= 0)
        known = (part / np.maximum(self._last, 1))[..., None]
        with_part, without = np.append(known, rest, axis=-1), np.append(rest, 0 * known, axis=-1)
        rows: Floats = np.where(self._last[:, None] > 0, with_part, without)
        return rows[..., : self.sizes.max()]


def _members(arm: Arm) -> Ints:
    """`[part, place]`: the states of each part that can be reached, in order, and then -1."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    labels, moves = known_part(arm, arm.belief[None]), arm.moves.entries
    ends = moves.rows % arm.n_states, moves.columns
    graph = coo_array((moves.values, ends), (arm.n_states,) * 2).tocsr()
    distances = dijkstra(graph, indices=np.flatnonzero(arm.belief), unweighted=True, min_only=True)
    reached = dict.fromkeys(labels[np.isfinite(distances)].tolist())
    parts = [np.flatnonzero(labels == label) for label in reached]
    width = max(map(len, parts))
    return np.array([np.pad(own, (0, width - len(own)), constant_values=-1) for own in parts])
