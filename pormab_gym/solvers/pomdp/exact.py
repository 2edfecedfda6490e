"""Exact value iteration over alpha vectors: Sondik's cross-sum, with incremental LP pruning.

With `K[a, z]` the matrix of `P(s', z | s, a)`, and `+` between sets the set of all sums::

    A[a, z] = prune({discount * K[a, z] @ alpha  for alpha in A})
    A[a]    = prune(... prune(prune({reward[a]} + A[a, 0]) + A[a, 1]) ...)
    A'      = prune(the union of A[a] over the actions).

`prune` drops each vector that a linear programme shows to be nowhere best by more than a slack.
"""

import highspy
import numpy as np

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, check_integer, check_real
from ..._util.progress import as_activity
from ...model.arm import Arm, check_arm
from ...model.dynamics import update_one
from ..graph.belief_graph import new_graph
from ..graph.bundle import one_arm
from ..graph.infinite_backups import improve
from ..horizon import Horizon
from ..prices import charges_at, net_rewards
from ..work_limit import WorkLimit
from .infinite import InfiniteSolver
from .interval import arm_margin, narrow
from .search import Search
from .value_function import ValueFunction

# An infinite horizon stops after this many iterations. `error_bound` says how far they came.
_MAX_ITERATIONS = 2000
# It starts from point-based vectors, which are made at this many beliefs, within this many
# operations, and this many times as accurately as the tolerance asks.
_START_POINTS = 60
_START_WORK = 2e9
_START_ACCURACY = 10
# Before it is pruned, a cross-sum may have this many times `max_vectors`.
_UNPRUNED_FACTOR = 50


@as_activity("solving exactly")
def exact_values(
    arm: Arm,
    discount: float,
    price: float = 0.0,
    *,
    horizon: int | None = None,
    tol: float = 1e-6,
    max_vectors: int = 1000,
) -> ValueFunction:
    """One arm's value at every belief, to within `tol`; see the result's `error_bound`.

    At an infinite horizon (`horizon=None`) the value may need infinitely many vectors, so the
    iteration stops at the tolerance. The count can grow exponentially with the steps: an arm that
    needs over `max_vectors` is refused.

    Args:
        arm: the arm.
        discount: from 0 to 1, and below 1 for an infinite horizon.
        price: what each unit of cost is charged.
        horizon: the number of steps, or None for an infinite horizon.
        tol: the largest error that is wanted, at any belief.
        max_vectors: the most alpha vectors that a step may keep.
    """
    span, price = Horizon.checked(discount, horizon), check_real("price", price)
    tol = check_real("tol", tol, 1e-12)
    slack = tol / span.length / (4 * check_arm(arm).n_signals + 2)  # for each of a step's prunings
    backup = _Backup(arm, span.discount, price, slack, check_integer("max_vectors", max_vectors, 1))
    if span.steps is not None:
        vectors, error = arm.final_rewards[None], 0.0
        for _ in range(span.steps):
            vectors, actions, loss = backup(vectors)
            error = span.discount * error + loss
        return ValueFunction(vectors, actions, error)
    span.warn_if_endless(arm)
    vectors = _start_vectors(arm, span, price, tol)
    for _ in range(_MAX_ITERATIONS):
        envelope = _Envelope(vectors)
        vectors, actions, loss = backup(vectors)
        bellman_residual = max(envelope.excess(vector)[0] for vector in vectors)
        error = (span.discount * max(bellman_residual, 0.0) + loss) * span.length
        if error <= tol:
            break
    return ValueFunction(vectors, actions, error)


def _start_vectors(arm: Arm, horizon: Horizon, price: float, tol: float) -> Floats:
    """Any real policies will do as a start, and good ones save hundreds of iterations."""
    solver = InfiniteSolver(new_graph(one_arm(arm, one_block=True)), horizon, arm)
    charges = charges_at(horizon.constant(price), arm.costs[None])
    search = Search([solver], WorkLimit(), _START_POINTS)
    narrow(search, [charges], tol / _START_ACCURACY, arm_margin(arm, horizon, charges))
    alphas, tolerance = solver.alpha_vectors(charges), tol / horizon.length**2 / _START_ACCURACY
    improve(solver.graph, alphas, charges[0], horizon.discount, tolerance, _START_WORK)
    return np.unique(alphas.values, axis=0)


class _Backup:
    def __init__(
        self, arm: Arm, discount: float, price: float, slack: float, max_vectors: int
    ) -> None:
        self.slack, self.max_vectors = slack, max_vectors
        self.rewards = net_rewards(arm, price)
        self.kernel = np.empty((arm.n_actions, arm.n_signals, arm.n_states, arm.n_states))
        self.kernel[:] = np.eye(arm.n_states)
        for action, signal, state in np.ndindex(self.kernel.shape[:3]):
            row = self.kernel[action, signal, state]
            row *= update_one(arm.tables, action, signal, row, np.empty(arm.n_states))
        self.kernel *= discount

    def __call__(self, vectors: Floats) -> tuple[Floats, Ints, float]:
        """Return the vectors one step earlier, their actions, and what pruning can have lost."""
        by_action, worst = [], 0.0
        for reward, matrices in zip(self.rewards, self.kernel, strict=True):
            total, lost = reward[None], 0.0
            for matrix in matrices:
                projected = vectors @ matrix.T
                kept, loss = self._prune(projected)
                self._check(len(total) * len(kept), _UNPRUNED_FACTOR * self.max_vectors)
                total = (total[:, None] + projected[kept]).reshape(-1, len(reward))
                kept, sum_loss = self._prune(total)
                total, lost = total[kept], lost + loss + sum_loss
            by_action.append(total)
            worst = max(worst, lost)
        actions = np.repeat(np.arange(len(by_action)), [len(part) for part in by_action])
        kept, loss = self._prune(np.concatenate(by_action))
        return np.concatenate(by_action)[kept], actions[kept], worst + loss

    def _check(self, count: int, limit: int) -> None:
        if count > limit:
            raise PormabError(
                f"the exact value needs over {self.max_vectors:,} vectors; raise max_vectors or "
                "tol, or use pbvi or arm_value"
            )

    def _prune(self, vectors: Floats) -> tuple[Ints, float]:
        """Return the rows that Lark's filter keeps, and the most that the others could add."""
        kept = [int(row) for row in np.unique(vectors.argmax(axis=0))]
        waiting = np.ones(len(vectors), dtype=np.bool_)
        for row in kept:
            waiting &= (vectors > vectors[row]).any(axis=1)
        envelope, lost = _Envelope(vectors[kept]) if waiting.any() else None, 0.0
        while envelope and waiting.any():
            candidate = int(waiting.argmax())
            excess, witness, mixture = envelope.excess(vectors[candidate])
            if excess <= self.slack:
                # The same mixture of kept vectors often covers many others.
                excesses = (vectors - mixture).max(axis=1)
                covered = waiting & (excesses <= self.slack)
                lost = max(lost, float(excesses[covered].max(initial=0.0)))
                waiting &= ~covered
                continue
            best = int(np.where(waiting, vectors @ witness, -np.inf).argmax())
            waiting[best] = False
            kept.append(best)
            envelope.add(vectors[best])
            self._check(len(kept), self.max_vectors)
        return np.sort(kept), lost


class _Envelope:
    """A linear programme over (belief, height), with the height above every added vector."""

    def __init__(self, vectors: Floats) -> None:
        states = vectors.shape[1]
        self._origin, self._scale = vectors[0], float(np.ptp(vectors, axis=0).max()) or 1.0
        self._vectors = vectors[:0]
        self._columns = np.arange(states + 1, dtype=np.int32)
        self._lp = lp = highspy.Highs()
        lp.setOptionValue("output_flag", False)
        lp.setOptionValue("presolve", "off")
        lp.setOptionValue("primal_feasibility_tolerance", 1e-10)
        lp.setOptionValue("dual_feasibility_tolerance", 1e-10)
        lp.addVars(states + 1, np.append(np.zeros(states), -np.inf), np.full(states + 1, np.inf))
        lp.addRow(1.0, 1.0, states, self._columns[:-1], np.ones(states))
        for vector in vectors:
            self.add(vector)

    def _row_of(self, vector: Floats) -> Floats:
        return np.append((self._origin - vector) / self._scale, 1.0)

    def add(self, vector: Floats) -> None:
        self._vectors = np.vstack([self._vectors, vector])
        self._lp.addRow(0.0, np.inf, len(self._columns), self._columns, self._row_of(vector))

    def excess(self, vector: Floats) -> tuple[float, Floats, Floats]:
        """Return how far `vector` can rise above the envelope, where, and a mixture that shows it.

        The amount is measured against the dual's mixture, so the solver's tolerance cannot make
        it too small.
        """
        self._lp.changeColsCost(len(self._columns), self._columns, self._row_of(vector))
        self._lp.run()
        solution = self._lp.getSolution()
        weights = np.abs(solution.row_dual[1:]) + 1e-300
        mixture = weights / weights.sum() @ self._vectors
        return float((vector - mixture).max()), np.array(solution.col_value[:-1]), mixture
