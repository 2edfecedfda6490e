"""Exact value iteration over alpha vectors: Sondik's cross-sum, with incremental LP pruning."""

import highspy
import numpy as np

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, check_integer, check_real
from ..._util.progress import shown
from ...model.arm import Arm, check_arm
from ...model.dynamics import update_one
from ..effort import Effort
from ..graph.belief_graph import new_graph
from ..graph.bundle import one_arm
from ..graph.infinite_backups import improve
from ..horizon import Horizon
from ..prices import net_rewards
from .infinite import InfiniteSolver
from .interval import arm_margin, narrow
from .search import Search
from .value_function import ValueFunction

_MOST_ITERATIONS = 2000  # at an infinite horizon; `error_bound` says how far they came
_START_POINTS, _FINER = 60, 10  # the first policies' beliefs, and their accuracy against `tol`
_UNPRUNED = 50  # times `max_vectors`, in a cross-sum before it is pruned
_START_WORK = 2e9  # operations, for the plans that an infinite horizon starts from


@shown("solving exactly")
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
    # Any real policies will do as a start, and good ones save hundreds of iterations.
    solver = InfiniteSolver(new_graph(one_arm(arm, whole=True)), span, arm)
    prices = np.array([price])
    search = Search([solver], Effort(), _START_POINTS)
    narrow(search, prices, tol / _FINER, arm_margin(arm, span, prices))
    plans = solver.plans(price)
    improve(solver.graph, plans, price, span.discount, tol / span.length**2 / _FINER, _START_WORK)
    vectors = np.unique(plans.values, axis=0)
    for _ in range(_MOST_ITERATIONS):
        envelope = _Envelope(vectors)
        vectors, actions, loss = backup(vectors)
        rise = max(envelope.excess(vector)[0] for vector in vectors)
        error = (span.discount * max(rise, 0.0) + loss) * span.length
        if error <= tol:
            break
    return ValueFunction(vectors, actions, error)


class _Backup:
    def __init__(self, arm: Arm, discount: float, price: float, slack: float, most: int) -> None:
        self.slack, self.most = slack, most
        self.rewards = net_rewards(arm, price)
        self.kernel = np.empty((arm.n_actions, arm.n_signals, arm.n_states, arm.n_states))
        self.kernel[:] = np.eye(arm.n_states)
        for action, signal, state in np.ndindex(self.kernel.shape[:3]):
            row = self.kernel[action, signal, state]
            row *= update_one(arm.tables, action, signal, row, np.empty(arm.n_states))
        self.kernel *= discount

    def __call__(self, vectors: Floats) -> tuple[Floats, Ints, float]:
        """The vectors one step earlier, their actions, and the most that pruning has lost."""
        by_action, worst = [], 0.0
        for reward, matrices in zip(self.rewards, self.kernel, strict=True):
            total, lost = reward[None], 0.0
            for matrix in matrices:
                projected = vectors @ matrix.T
                kept, loss = self._prune(projected)
                self._check(len(total) * len(kept), _UNPRUNED * self.most)
                total = (total[:, None] + projected[kept]).reshape(-1, len(reward))
                kept, more = self._prune(total)
                total, lost = total[kept], lost + loss + more
            by_action.append(total)
            worst = max(worst, lost)
        actions = np.repeat(np.arange(len(by_action)), [len(part) for part in by_action])
        kept, loss = self._prune(np.concatenate(by_action))
        return np.concatenate(by_action)[kept], actions[kept], worst + loss

    def _check(self, count: int, most: int) -> None:
        if count > most:
            raise PormabError(
                f"the exact value needs over {self.most:,} vectors; raise max_vectors or tol, "
                "or use pbvi or arm_value"
            )

    def _prune(self, vectors: Floats) -> tuple[Ints, float]:
        """Lark's filter: the rows that are best somewhere, and what the others could add."""
        kept = [int(row) for row in np.unique(vectors.argmax(axis=0))]
        waiting = np.ones(len(vectors), dtype=np.bool_)
        for row in kept:
            waiting &= (vectors > vectors[row]).any(axis=1)
        envelope, lost = _Envelope(vectors[kept]) if waiting.any() else None, 0.0
        while envelope and waiting.any():
            candidate = int(waiting.argmax())
            excess, witness, cover = envelope.excess(vectors[candidate])
            if excess <= self.slack:
                # The same mixture of kept vectors often covers many others.
                excesses = (vectors - cover).max(axis=1)
                covered = waiting & (excesses <= self.slack)
                lost = max(lost, float(excesses[covered].max(initial=0.0)))
                waiting &= ~covered
                continue
            best = int(np.where(waiting, vectors @ witness, -np.inf).argmax())
            waiting[best] = False
            kept.append(best)
            envelope.add(vectors[best])
            self._check(len(kept), self.most)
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

    def _below(self, vector: Floats) -> Floats:
        return np.append((self._origin - vector) / self._scale, 1.0)

    def add(self, vector: Floats) -> None:
        self._vectors = np.vstack([self._vectors, vector])
        self._lp.addRow(0.0, np.inf, len(self._columns), self._columns, self._below(vector))

    def excess(self, vector: Floats) -> tuple[float, Floats, Floats]:
        """At least how far `vector` rises above the envelope, where, and a mixture that shows it.

        The amount is measured against the dual's mixture, so the solver's tolerance cannot make
        it too small.
        """
        self._lp.changeColsCost(len(self._columns), self._columns, self._below(vector))
        self._lp.run()
        solution = self._lp.getSolution()
        weights = np.abs(solution.row_dual[1:]) + 1e-300
        cover = weights / weights.sum() @ self._vectors
        return float((vector - cover).max()), np.array(solution.col_value[:-1]), cover
