"""A belief graph: a finite stand-in for an arm's beliefs, whose value is never too low.

Its *nodes* are beliefs, the first of them the corners of the simplex. Each action and signal leads
from a node to a *target*, the exact next belief, and each target is *linked* to nodes of which it
is a mixture. At a target the arm chooses its action, and is then told which of those nodes it is
at. That makes a finite MDP. An action's value is convex in the belief, so a mixture of values is at
least the value of the mixture: the MDP's value is an upper bound for the arm, at every price and
horizon, whichever nodes and links are chosen (Lovejoy 1991). With the corners alone it is the fast
informed bound (Hauskrecht 2000).
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel
from ..._util.arrays import Floats, Indices, Ints, Keys, ranges
from ...model.arm import Arm
from ...model.random_streams import substream
from .bundle import Beliefs, Bundle
from .successors import children_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Beliefs that round to the same multiple of this are one target. See `rounding_margins`.
_GRAIN = 2.0**-46
# Smaller numbers than this have rounding errors that no longer shrink with them.
_UNDERFLOW = 1e-300


class Mdp(NamedTuple):
    """What the values of a graph depend on."""

    rewards: Floats  # [node, action]
    costs: Floats  # [node, action]
    edges: Ints  # [node * actions + action + 1]: where each one's edges start
    successors: Indices  # [edge]: a target
    chances: Floats  # [edge]
    starts: Ints  # [target + 1]: where each one's links start
    degrees: Indices  # [target]: the links in use; the others have no weight
    links: Indices  # a node
    weights: Floats
    finals: Floats  # [target]: its value when no step is left


class Graph(NamedTuple):
    bundle: Bundle
    mdp: Mdp
    beliefs: Beliefs  # [target]; every node is a target too
    codes: Keys  # [target]: a hash of the belief
    masks: Keys  # [target]: a bit for each corner of its support, modulo 64
    nodes: Ints  # [node]: its target
    node_of: Ints  # [target]; -1 if it is none
    signals: Indices  # [edge]
    roots: Ints  # [root]: its target
    # [block]: the node of its uniform belief. A plan needs a way on after every signal, also one
    # that its own belief rules out, and takes this node's.
    centres: Ints

    @property
    def start(self) -> Floats:
        """`[target]`: the arms that start there."""
        return np.bincount(self.roots, self.bundle.masses, len(self.node_of)).astype(np.float64)

    @property
    def size(self) -> int:
        """About its bytes, with a solver's numbers for each target."""
        return 24 * len(self.beliefs.chances) + 16 * len(self.signals) + 120 * len(self.node_of)

    def blocks_at(self, nodes: Ints | slice) -> Ints:
        return self.bundle.blocks.holding(self.beliefs, self.nodes[nodes])

    def targets_of(self, nodes: Ints, actions: Ints | None = None) -> Ints:
        """Those that follow these nodes, after any action or any of these."""
        actions = np.arange(self.mdp.costs.shape[1]) if actions is None else actions
        edges = self.edges_of(np.repeat(nodes, len(actions)), np.tile(actions, len(nodes)))[1]
        return self.mdp.successors[edges].astype(np.int64)

    def edges_of(self, nodes: Ints, actions: Ints) -> tuple[Ints, Ints]:
        """For each edge of these pairs, the pair's position and the edge."""
        pairs = nodes * self.mdp.costs.shape[1] + actions
        starts, edges = ranges(self.mdp.edges[pairs], self.mdp.edges[pairs + 1])
        return np.repeat(np.arange(len(pairs)), np.diff(starts)), edges


def rounding_margins(arm: Arm, steps: float) -> tuple[float, float]:
    """Cover floating-point error and merged beliefs, in a value over `steps` discounted steps.

    The first is for the rewards, and the second for each unit of price.
    """
    rewards, costs = (float(np.abs(one).max()) + _UNDERFLOW for one in (arm.rewards, arm.costs))
    rewards += float(np.abs(arm.final_rewards).max())
    share = 4 * _GRAIN * arm.n_states * steps**2
    return share * rewards, share * costs


def is_observed(arm: Arm) -> bool:
    """Whether every signal gives the next state away."""
    if arm.signal_from != "next":
        return False
    entries = arm.emissions.entries
    pairs = entries.rows // arm.n_states * arm.n_signals + entries.columns
    return len(np.unique(pairs)) == len(pairs)


def is_exact(graph: Graph) -> bool:
    """Whether every target is a node: the MDP then is the arm."""
    return len(graph.nodes) == len(graph.node_of)


def squared_lengths(beliefs: Beliefs) -> Floats:
    """As heights, they link each target to its nearest nodes (a Delaunay cell)."""
    squares: Floats = np.add.reduceat(np.square(beliefs.chances), beliefs.starts[:-1])
    return squares


def nearest_node_vectors(graph: Graph) -> Floats:
    """`[node, place]`: of a block's rows, the best at a belief marks its nearest node."""
    rows = graph.bundle.blocks.rows(graph.beliefs.take(graph.nodes))
    vectors: Floats = 2 * rows - np.square(rows).sum(axis=1, keepdims=True)
    return vectors


def new_graph(bundle: Bundle) -> Graph:
    """Its nodes are the corners, each block's uniform belief, and each block's first root."""
    blocks, floats = bundle.blocks, np.empty(0)
    ints, indices, keys = np.empty(0, np.int64), np.empty(0, np.uint32), np.empty(0, np.uint64)
    zero, by_action = np.zeros(1, np.int64), bundle.costs[:0]
    mdp = Mdp(by_action, by_action, zero, indices, floats, zero, indices, indices, floats, floats)
    nothing = Beliefs(zero, indices, floats)
    graph = Graph(bundle, mdp, nothing, keys, keys, ints, ints, indices, ints, ints)
    count, sizes = len(blocks.block_of), np.diff(blocks.firsts)
    corners = Beliefs(np.arange(count + 1), np.arange(count, dtype=np.uint32), np.ones(count))
    uniform = Beliefs(blocks.firsts, corners.corners, 1 / sizes[blocks.block_of])
    graph, targets = with_targets(graph, corners.followed_by(uniform, bundle.roots))
    centres, roots = targets[count : count + len(sizes)], targets[count + len(sizes) :]
    first = np.unique(blocks.holding(graph.beliefs, roots), return_index=True)[1]
    graph = with_nodes(graph, np.concatenate([targets[:count], centres, roots[first]]))
    return graph._replace(roots=roots, centres=graph.node_of[centres])


def with_targets(graph: Graph, added: Beliefs) -> tuple[Graph, Ints]:
    """A larger graph, and the target of each belief. New ones are linked to the corners."""
    old, beliefs, mdp = len(graph.node_of), graph.beliefs.followed_by(added), graph.mdp
    found, most = np.empty(len(added.starts) - 1, np.int64), len(beliefs.starts) - 1
    codes, masks = (np.append(one, np.empty(len(found), np.uint64)) for one in graph[3:5])
    count = _intern(beliefs, codes, masks, np.full(2 ** (most.bit_length() + 1), -1), found)
    starts, first = beliefs.starts[: count + 1], beliefs.starts[old]
    beliefs = Beliefs(starts, beliefs.corners[: starts[-1]], beliefs.chances[: starts[-1]])
    fresh = Beliefs(starts[old:] - first, beliefs.corners[first:], beliefs.chances[first:])
    mdp = mdp._replace(
        starts=starts,
        degrees=np.append(mdp.degrees, np.diff(starts[old:]).astype(np.uint32)),
        links=np.append(mdp.links, beliefs.corners[first:]),
        weights=np.append(mdp.weights, beliefs.chances[first:]),
        finals=np.append(mdp.finals, fresh.means(graph.bundle.finals)),
    )
    node_of = np.append(graph.node_of, np.full(count - old, -1))
    return graph._replace(
        mdp=mdp, beliefs=beliefs, codes=codes[:count], masks=masks[:count], node_of=node_of
    ), found


def with_nodes(graph: Graph, targets: Ints, entered: bool = True) -> Graph:
    """A larger graph, in which these targets are nodes. Unless `entered`, their links stay."""
    targets = np.unique(targets[graph.node_of[targets] < 0])
    bundle, actions = graph.bundle, graph.mdp.costs.shape[1]
    pairs = np.repeat(targets, actions), np.tile(np.arange(actions), len(targets))
    children = children_of(bundle, graph.beliefs, *pairs)
    graph, successors = with_targets(graph, children.beliefs)
    mdp, added = graph.mdp, len(graph.nodes) + np.arange(len(targets))
    graph.node_of[targets] = added
    if entered:
        mdp.weights[ranges(mdp.starts[targets], mdp.starts[targets + 1])[1]] = 0.0
        first = mdp.starts[targets]
        mdp.links[first], mdp.weights[first], mdp.degrees[targets] = added, 1.0, 1
    costs = bundle.costs[bundle.blocks.holding(graph.beliefs, targets)]
    mdp = mdp._replace(
        rewards=np.concatenate([mdp.rewards, children.rewards.reshape(-1, actions)]),
        costs=np.concatenate([mdp.costs, costs]),
        edges=np.append(mdp.edges, mdp.edges[-1] + children.counts.cumsum()),
        successors=np.append(mdp.successors, successors.astype(np.uint32)),
        chances=np.append(mdp.chances, children.chances),
    )
    nodes, signals = np.append(graph.nodes, targets), np.append(graph.signals, children.signals)
    return graph._replace(mdp=mdp, nodes=nodes, signals=signals)


def with_own_links(graph: Graph) -> Graph:
    """A copy whose links can be changed."""
    mdp = graph.mdp
    own = mdp._replace(
        degrees=mdp.degrees.copy(), links=mdp.links.copy(), weights=mdp.weights.copy()
    )
    return graph._replace(mdp=own)


def moves_of(mdp: Mdp) -> "csr_array":
    """`[node * action, target]`"""
    from scipy.sparse import csr_array

    return csr_array((mdp.chances, mdp.successors, mdp.edges), (mdp.costs.size, len(mdp.degrees)))


def flattened(graph: Graph) -> tuple[Mdp, Floats]:
    """The looser MDP in which the arm is told its node before it chooses, and its start.

    Its targets are the nodes, so it has far fewer links.
    """
    from scipy.sparse import csr_array

    mdp, count = graph.mdp, len(graph.nodes)
    links = csr_array((mdp.weights, mdp.links, mdp.starts), (len(mdp.degrees), count))
    moves, own = moves_of(mdp) @ links, np.arange(count, dtype=np.uint32)
    joined = moves.indptr.astype(np.int64), moves.indices.astype(np.uint32), moves.data
    starts, degrees, weights = np.arange(count + 1), np.ones(count, np.uint32), np.ones(count)
    flat = Mdp(
        mdp.rewards, mdp.costs, *joined, starts, degrees, own, weights, mdp.finals[graph.nodes]
    )
    return flat, np.asarray(links.T @ graph.start)


@bare_kernel
def _intern(beliefs: Beliefs, codes: Keys, masks: Keys, slots: Ints, found: Ints) -> int:
    """Find the last beliefs among those before, or move them up. Returns how many differ."""
    starts, corners, chances = beliefs
    count = old = len(codes) - len(found)
    first = starts[old]
    for index in range(len(codes)):
        last = starts[index + 1]
        if index >= old:  # it is moved up first, and stays only if it is new
            code, mask, at = np.uint64(0), np.uint64(0), starts[count]
            for entry in range(first, last):
                corners[at], chances[at] = corners[entry], chances[entry]
                code = substream(code + corners[at], int(chances[at] / _GRAIN + 0.5))
                mask |= np.uint64(1) << np.uint64(corners[at] & 63)
                at += 1
            codes[count], masks[count], starts[count + 1], first = code, mask, at, last
        own = min(index, count)
        slot = np.int64(codes[own] >> np.uint64(1)) & (len(slots) - 1)
        while slots[slot] >= 0:
            other, size = slots[slot], starts[own + 1] - starts[own]
            same = index >= old and codes[other] == codes[own]
            same = same and starts[other + 1] - starts[other] == size
            for entry in range(size if same else 0):
                one, two = starts[other] + entry, starts[own] + entry
                same &= corners[one] == corners[two] and abs(chances[one] - chances[two]) <= _GRAIN
            if same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = own
            count += index >= old
        if index >= old:
            found[index - old] = slots[slot]
    return count
