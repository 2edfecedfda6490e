"""A belief graph: a finite MDP that stands in for an arm's beliefs, and is never worth too little.

Its *nodes* are beliefs, the first of them the corners of the simplex. Each action and signal leads
from a node to a *target*, the exact next belief. Each target `b` is interpolated, which means that
it is written as a mixture of nodes::

    b = sum over nodes n of  w[b, n] * n,      w >= 0.

At a target the arm chooses its action, and is then told which of those nodes it is at::

    Q(n, a) = reward(n, a) - charge(a) + discount * sum over z of  P(z | n, a) * V(next(n, a, z))
    V(b)    = max over a of  sum over n of  w[b, n] * Q(n, a).

The true `Q` is convex in the belief, so a mixture of values is at least the value of the mixture.
By induction over the steps, this MDP's value is an upper bound for the arm, for all charges and
horizons, whichever nodes and weights are chosen (Lovejoy 1991). With the corners alone it is the
fast informed bound (Hauskrecht 2000).
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel
from ..._util.arrays import Floats, Indices, Ints, Keys, concatenated_ranges
from ...model.arm import Arm
from ...model.random_streams import substream
from .bundle import Beliefs, Bundle
from .successors import successors_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Beliefs whose entries round to the same multiples of this are one target.
_BELIEF_RESOLUTION = 2.0**-46
# Below this size, a number's rounding error no longer shrinks with the number.
_UNDERFLOW = 1e-300


class Mdp(NamedTuple):
    """The part of a belief graph on which its values depend."""

    rewards: Floats  # [node, action]
    arm_of: Indices  # [node]: the arm of the bundle, whose charges apply
    edge_starts: Ints  # [node * n_actions + action + 1]; an edge stands for one possible signal
    edge_targets: Indices  # [edge]
    edge_probabilities: Floats  # [edge]
    mixture_starts: Ints  # [target + 1]; a target has room for as many nodes as it has states
    mixture_sizes: Indices  # [target]: the entries in use. The others have a weight of 0.
    mixture_nodes: Indices  # [entry]
    mixture_weights: Floats  # [entry]
    final_rewards: Floats  # [target]: its value when no step is left

    @property
    def n_actions(self) -> int:
        return int(self.rewards.shape[1])

    @property
    def n_targets(self) -> int:
        return len(self.mixture_sizes)


class Graph(NamedTuple):
    """The MDP, with the beliefs for which its nodes and targets stand."""

    bundle: Bundle
    mdp: Mdp
    beliefs: Beliefs  # [target]; every node is a target too
    hashes: Keys  # [target]
    support_masks: Keys  # [target]: a bit for each corner in its support, modulo 64
    nodes: Ints  # [node]: its target
    node_of: Ints  # [target]: its node, or -1
    edge_signals: Indices  # [edge]
    roots: Ints  # [root]: its target
    # [block]: the node of the block's uniform belief. A policy needs a way to go on after every
    # signal, even one that the belief for which it was made rules out. It then follows this node.
    centres: Ints

    @property
    def start(self) -> Floats:
        """`[target]`: the number of arms that start there."""
        counts = np.bincount(self.roots, self.bundle.root_weights, len(self.node_of))
        return counts.astype(np.float64)

    @property
    def n_bytes(self) -> int:
        """An estimate of the memory that the graph and its solver take."""
        n_entries = len(self.beliefs.probabilities)
        return 24 * n_entries + 16 * len(self.edge_signals) + 120 * len(self.node_of)

    def blocks_at(self, nodes: Ints | slice) -> Ints:
        return self.bundle.blocks.block_of_beliefs(self.beliefs, self.nodes[nodes])

    def targets_of(self, nodes: Ints, actions: Ints | None = None) -> Ints:
        """Return the targets that follow these nodes, after any of these actions or any at all."""
        actions = np.arange(self.mdp.n_actions) if actions is None else actions
        _, edges = self.edges_of(np.repeat(nodes, len(actions)), np.tile(actions, len(nodes)))
        return self.mdp.edge_targets[edges].astype(np.int64)

    def edges_of(self, nodes: Ints, actions: Ints) -> tuple[Ints, Ints]:
        """For each edge of these pairs of a node and an action, return its pair and the edge."""
        pairs = nodes * self.mdp.n_actions + actions
        starts, edges = concatenated_ranges(
            self.mdp.edge_starts[pairs], self.mdp.edge_starts[pairs + 1]
        )
        return np.repeat(np.arange(len(pairs)), np.diff(starts)), edges


def rounding_margin(arm: Arm, discounted_steps: float, largest_payoff: float) -> float:
    """Allow for floating-point error, and for merged beliefs, in a value of this arm.

    Each step can move a belief by a few times `_BELIEF_RESOLUTION` in each state. A value changes
    by at most that distance times the payoffs of the steps that are left.
    """
    relative_error = 4 * _BELIEF_RESOLUTION * arm.n_states * discounted_steps**2
    return relative_error * (largest_payoff + _UNDERFLOW)


def largest_reward(arm: Arm) -> float:
    return float(np.abs(arm.rewards).max() + np.abs(arm.final_rewards).max())


def is_observed(arm: Arm) -> bool:
    """Whether every signal gives the next state away."""
    if arm.signal_from != "next":
        return False
    emissions = arm.emissions.entries
    action_signal_pairs = emissions.rows // arm.n_states * arm.n_signals + emissions.columns
    return len(np.unique(action_signal_pairs)) == len(action_signal_pairs)


def is_exact(graph: Graph) -> bool:
    """Whether every target is a node, so that nothing is interpolated and the MDP is the arm."""
    return len(graph.nodes) == len(graph.node_of)


def squared_norms(beliefs: Beliefs) -> Floats:
    """A mixture that minimises the mean of these uses the nearest nodes (a Delaunay cell)."""
    squares: Floats = np.add.reduceat(np.square(beliefs.probabilities), beliefs.starts[:-1])
    return squares


def nearest_node_vectors(graph: Graph) -> Floats:
    """Return `[node, position]`, such that the best row at a belief is that of its nearest node."""
    beliefs = graph.bundle.blocks.to_dense(graph.beliefs.take(graph.nodes))
    vectors: Floats = 2 * beliefs - np.square(beliefs).sum(axis=1, keepdims=True)
    return vectors


def new_graph(bundle: Bundle) -> Graph:
    """Build the graph whose nodes are the corners, and each block's centre and first root."""
    blocks, n_corners = bundle.blocks, bundle.blocks.n_corners
    block_sizes = np.diff(blocks.corner_starts)
    every_corner = np.arange(n_corners, dtype=np.uint32)
    corners = Beliefs(np.arange(n_corners + 1), every_corner, np.ones(n_corners))
    uniform = Beliefs(blocks.corner_starts, every_corner, 1 / block_sizes[blocks.block_of])
    graph, targets = with_targets(_empty_graph(bundle), corners.followed_by(uniform, bundle.roots))
    corner_targets, centres, roots = np.split(targets, [n_corners, n_corners + len(block_sizes)])
    _, first_roots = np.unique(blocks.block_of_beliefs(graph.beliefs, roots), return_index=True)
    graph = with_nodes(graph, np.concatenate([corner_targets, centres, roots[first_roots]]))
    return graph._replace(roots=roots, centres=graph.node_of[centres])


def _empty_graph(bundle: Bundle) -> Graph:
    floats, ints, indices = np.empty(0), np.empty(0, np.int64), np.empty(0, np.uint32)
    keys, starts = np.empty(0, np.uint64), np.zeros(1, np.int64)
    rewards = np.empty((0, bundle.n_actions))
    mdp = Mdp(rewards, indices, starts, indices, floats, starts, indices, indices, floats, floats)
    return Graph(
        bundle, mdp, Beliefs(starts, indices, floats), keys, keys, ints, ints, indices, ints, ints
    )


def with_targets(graph: Graph, added: Beliefs) -> tuple[Graph, Ints]:
    """Return a larger graph, and the target of each added belief.

    A new target starts as a mixture of the corners, with its own probabilities as the weights.
    """
    mdp, n_old, n_added = graph.mdp, len(graph.node_of), len(added.starts) - 1
    beliefs = graph.beliefs.followed_by(added)
    hashes = np.append(graph.hashes, np.empty(n_added, np.uint64))
    masks = np.append(graph.support_masks, np.empty(n_added, np.uint64))
    hash_table = np.full(2 ** ((n_old + n_added).bit_length() + 1), -1)
    targets = np.empty(n_added, np.int64)
    n_targets = _merge_duplicates(beliefs, hashes, masks, hash_table, targets)
    starts = beliefs.starts[: n_targets + 1]
    beliefs = Beliefs(starts, beliefs.corners[: starts[-1]], beliefs.probabilities[: starts[-1]])
    first = starts[n_old]
    new = Beliefs(starts[n_old:] - first, beliefs.corners[first:], beliefs.probabilities[first:])
    mdp = mdp._replace(
        mixture_starts=starts,
        mixture_sizes=np.append(mdp.mixture_sizes, new.support_sizes.astype(np.uint32)),
        mixture_nodes=np.append(mdp.mixture_nodes, new.corners),
        mixture_weights=np.append(mdp.mixture_weights, new.probabilities),
        final_rewards=np.append(mdp.final_rewards, new.expectation(graph.bundle.final_rewards)),
    )
    graph = graph._replace(
        mdp=mdp,
        beliefs=beliefs,
        hashes=hashes[:n_targets],
        support_masks=masks[:n_targets],
        node_of=np.append(graph.node_of, np.full(n_targets - n_old, -1)),
    )
    return graph, targets


def with_nodes(graph: Graph, targets: Ints, keep_mixtures: bool = False) -> Graph:
    """Return a larger graph, in which these targets are nodes.

    Each one's mixture becomes its own node alone. With `keep_mixtures` it does not, so that the
    new nodes have values but nothing leads to them.
    """
    targets = np.unique(targets[graph.node_of[targets] < 0])
    bundle, n_actions = graph.bundle, graph.mdp.n_actions
    rows, actions = np.repeat(targets, n_actions), np.tile(np.arange(n_actions), len(targets))
    successors = successors_of(bundle, graph.beliefs, rows, actions)
    graph, edge_targets = with_targets(graph, successors.beliefs)
    mdp, new_nodes = graph.mdp, len(graph.nodes) + np.arange(len(targets))
    graph.node_of[targets] = new_nodes
    if not keep_mixtures:
        firsts = mdp.mixture_starts[targets]
        _, entries = concatenated_ranges(firsts, mdp.mixture_starts[targets + 1])
        mdp.mixture_weights[entries] = 0.0
        mdp.mixture_weights[firsts] = 1.0
        mdp.mixture_nodes[firsts] = new_nodes
        mdp.mixture_sizes[targets] = 1
    arms = bundle.blocks.arm_of[bundle.blocks.block_of_beliefs(graph.beliefs, targets)]
    mdp = mdp._replace(
        rewards=np.concatenate([mdp.rewards, successors.rewards.reshape(-1, n_actions)]),
        arm_of=np.append(mdp.arm_of, arms.astype(np.uint32)),
        edge_starts=np.append(mdp.edge_starts, mdp.edge_starts[-1] + successors.counts.cumsum()),
        edge_targets=np.append(mdp.edge_targets, edge_targets.astype(np.uint32)),
        edge_probabilities=np.append(mdp.edge_probabilities, successors.probabilities),
    )
    return graph._replace(
        mdp=mdp,
        nodes=np.append(graph.nodes, targets),
        edge_signals=np.append(graph.edge_signals, successors.signals),
    )


def with_copied_mixtures(graph: Graph) -> Graph:
    """Return a graph whose mixtures can be changed in place without touching this one's."""
    mdp = graph.mdp._replace(
        mixture_sizes=graph.mdp.mixture_sizes.copy(),
        mixture_nodes=graph.mdp.mixture_nodes.copy(),
        mixture_weights=graph.mdp.mixture_weights.copy(),
    )
    return graph._replace(mdp=mdp)


def transition_matrix(mdp: Mdp) -> "csr_array":
    """Return the probabilities `[node * n_actions + action, target]`."""
    from scipy.sparse import csr_array

    entries = mdp.edge_probabilities, mdp.edge_targets, mdp.edge_starts
    return csr_array(entries, (mdp.rewards.size, mdp.n_targets))


def node_mdp(graph: Graph) -> tuple[Mdp, Floats]:
    """Return the looser MDP in which the arm is told its node before it chooses, and its start.

    This is Lovejoy's own grid MDP. Its only targets are the nodes, so a pass over it is quick.
    """
    from scipy.sparse import csr_array

    mdp, n_nodes = graph.mdp, len(graph.nodes)
    entries = mdp.mixture_weights, mdp.mixture_nodes, mdp.mixture_starts
    mixtures = csr_array(entries, (mdp.n_targets, n_nodes))
    transitions = transition_matrix(mdp) @ mixtures
    on_nodes = mdp._replace(
        edge_starts=transitions.indptr.astype(np.int64),
        edge_targets=transitions.indices.astype(np.uint32),
        edge_probabilities=transitions.data,
        mixture_starts=np.arange(n_nodes + 1),
        mixture_sizes=np.ones(n_nodes, np.uint32),
        mixture_nodes=np.arange(n_nodes, dtype=np.uint32),
        mixture_weights=np.ones(n_nodes),
        final_rewards=mdp.final_rewards[graph.nodes],
    )
    return on_nodes, np.asarray(mixtures.T @ graph.start)


@bare_kernel
def _merge_duplicates(
    beliefs: Beliefs, hashes: Keys, masks: Keys, hash_table: Ints, targets: Ints
) -> int:
    """Merge the last `len(targets)` beliefs with equal earlier ones, compacting them in place.

    Each one's final row is written to `targets`. Returns the number of different beliefs.
    """
    starts, corners, probabilities = beliefs
    n_different = n_old = len(hashes) - len(targets)
    first = starts[n_old]
    for index in range(len(hashes)):
        end = starts[index + 1]
        if index >= n_old:  # The belief moves to the first free row, and stays there if it is new.
            code, mask, free = np.uint64(0), np.uint64(0), starts[n_different]
            for entry in range(first, end):
                corners[free], probabilities[free] = corners[entry], probabilities[entry]
                rounded = int(probabilities[free] / _BELIEF_RESOLUTION + 0.5)
                code = substream(code + corners[free], rounded)
                mask |= np.uint64(1) << np.uint64(corners[free] & 63)
                free += 1
            hashes[n_different], masks[n_different] = code, mask
            starts[n_different + 1] = free
            first = end
        row = min(index, n_different)
        size = starts[row + 1] - starts[row]
        slot = np.int64(hashes[row] >> np.uint64(1)) & (len(hash_table) - 1)
        while hash_table[slot] >= 0:  # The table uses linear probing.
            other = hash_table[slot]
            equal = index >= n_old and hashes[other] == hashes[row]
            equal = equal and starts[other + 1] - starts[other] == size
            for offset in range(size if equal else 0):
                left, right = starts[other] + offset, starts[row] + offset
                distance = abs(probabilities[left] - probabilities[right])
                equal &= corners[left] == corners[right] and distance <= _BELIEF_RESOLUTION
            if equal:
                break
            slot = (slot + 1) & (len(hash_table) - 1)
        if hash_table[slot] < 0:
            hash_table[slot] = row
            n_different += index >= n_old
        if index >= n_old:
            targets[index - n_old] = hash_table[slot]
    return n_different
