"""Compact beliefs, for arms with mixed observability.

Part of an arm's state may always be known, such as a road's age. The states that agree in that
part form a *block*, and a belief is zero outside one block. A compact belief is the number of that
block, scaled to run from 0 to 1, followed by the belief over the block's states.
"""

import numpy as np

from .._util.arrays import Floats, Ints
from ..model.arm import Arm
from ..model.problem import Problem
from ..solvers.graph.bundle import known_part


class CompactBeliefs:
    """Compacts the beliefs of a problem's arms. An arm with a single block gets no block number.

    Attributes:
        sizes: `[arm]`, the length of each arm's compact belief.
        has_known_part: whether any arm has more than one block.
    """

    def __init__(self, problem: Problem) -> None:
        layouts, layout_of_type = _distinct_layouts(problem)
        n_blocks, widths = np.transpose([layout.shape for layout in layouts])
        # [layout, block, position]: a state, or -1 as padding
        self._states = np.full((len(layouts), n_blocks.max(), widths.max()), -1)
        # [layout, state]
        self._block_of = np.zeros((len(layouts), problem.belief_shape[1]), np.int64)
        for index, layout in enumerate(layouts):
            self._states[index, : len(layout), : layout.shape[1]] = layout
            blocks, positions = np.nonzero(layout >= 0)
            self._block_of[index, layout[blocks, positions]] = blocks
        self._layout_of = layout_of_type[problem.type_of]  # [arm]
        self._last_block = n_blocks[self._layout_of] - 1  # [arm]
        self.sizes: Ints = widths[self._layout_of] + (self._last_block > 0)
        self.has_known_part = bool(self._last_block.any())

    def __call__(self, beliefs: Floats) -> Floats:
        """Turn beliefs `[..., arm, state]` into `[..., arm, entry]`, padded with zeros."""
        block = self._block_of[self._layout_of, beliefs.argmax(axis=-1)]
        states = self._states[self._layout_of, block]
        within_block = np.take_along_axis(beliefs, states, axis=-1) * (states >= 0)
        block_number = (block / np.maximum(self._last_block, 1))[..., None]
        numbered = np.append(block_number, within_block, axis=-1)
        unnumbered = np.append(within_block, np.zeros_like(block_number), axis=-1)
        rows: Floats = np.where(self._last_block[:, None] > 0, numbered, unnumbered)
        return rows[..., : self.sizes.max()]


def _distinct_layouts(problem: Problem) -> tuple[list[Ints], Ints]:
    """Return the layouts of the arm types without repeats, and the index of each type's layout."""
    layouts: list[Ints] = []
    index_of: dict[object, int] = {}
    layout_of_type = []
    for arm in problem.arm_types:
        structure = arm.moves.key, arm.emissions.key, arm.signal_from, (arm.belief > 0).tobytes()
        if structure not in index_of:
            index_of[structure] = len(layouts)
            layouts.append(_layout(arm))
        layout_of_type.append(index_of[structure])
    return layouts, np.array(layout_of_type)


def _layout(arm: Arm) -> Ints:
    """Return `[block, position]`: the states of each reachable block, in order, padded with -1."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    block_of = known_part(arm, arm.belief[None])
    transitions = arm.moves.entries
    edges = transitions.rows % arm.n_states, transitions.columns
    graph = coo_array((transitions.values, edges), (arm.n_states, arm.n_states)).tocsr()
    distances = dijkstra(graph, indices=np.flatnonzero(arm.belief), unweighted=True, min_only=True)
    reachable = dict.fromkeys(block_of[np.isfinite(distances)].tolist())
    blocks = [np.flatnonzero(block_of == block) for block in reachable]
    width = max(map(len, blocks))
    return np.array(
        [np.pad(states, (0, width - len(states)), constant_values=-1) for states in blocks]
    )
