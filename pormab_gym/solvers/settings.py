"""The settings of the search for bounds, all in one object.

None of them can make a bound invalid: they decide only how narrow it becomes for a given amount of
work. A reader who wants the proof can skip this module and start at `dual/certificate.py`. Work is
counted in operations of about a nanosecond, and the *gain* is the bound less the passive value.
"""

from dataclasses import dataclass


@dataclass
class SearchSettings:
    # ---- Limits ----
    # This is the default limit on a search's work.
    work_limit: float = 2e10
    # A last piece of work may pass the limit by this share of it.
    overrun: float = 0.25
    # One solve of values that converge slowly may take this share of the work that is left.
    iteration_share: float = 0.25
    # This guards against graphs that gain only a node or two in each round.
    max_rounds: int = 200
    # All graphs together may take this many bytes. Solving them takes about as much again.
    max_graph_bytes: float = 4e8
    # One graph may have this many values, over all steps.
    max_graph_values: float = 3e7
    # Arms are solved as if observed when the beliefs that follow their corners have more entries
    # than the first of these, or those entries times the steps exceed the second.
    max_first_entries: float = 1.2e7
    max_first_work: float = 1.2e9

    # ---- A score's bound ----
    # It aims at this share of the gain, which is 0.05 score points.
    score_width: float = 5e-4
    # It stops when a whole further limit would narrow it by less than this share of the gain.
    score_min_progress: float = 3e-3
    # The first search, with one price, aims at this share of the gain and gets this share of the
    # work.
    first_price_width: float = 3e-3
    first_price_share: float = 0.08
    # Per-step prices are used if their first round takes at most this share of the work left.
    step_prices_share: float = 0.6

    # ---- Bundles ----
    # Each thread takes a bundle. More bundles cost more calls, but keep each one's values in the
    # processor's cache, so their number grows with the square root of the number of groups.
    groups_for_two_bundles: int = 5
    max_bundles: int = 12
    max_groups_a_bundle: int = 2000

    # ---- The size of rounds ----
    # A round multiplies the nodes by at most this factor.
    max_growth: float = 1.6
    # A round's work goes with about this power of the nodes.
    work_exponent: float = 1.2
    # A round usually removes this share of the gap.
    usual_narrowing: float = 0.3
    # While there is work for this many rounds like the last, each arm counts as this many nodes
    # larger, so that small graphs grow quickly.
    early_rounds: int = 25
    early_nodes_an_arm: int = 8
    # With work for fewer rounds like the last than this, one larger round is better than two.
    rounds_for_one_last: int = 3
    # At fixed charges, a round solves this many times as accurately as the tolerance, or at first
    # as the present width.
    accuracy_for_tolerance: float = 8
    accuracy_for_width: float = 20

    # ---- New nodes ----
    # This share of a round's nodes is picked by measured errors at first, and it stays in this
    # range. It falls by this factor while their successors use up the rest.
    first_measured_share: float = 0.6
    measured_share_range: tuple[float, float] = (0.1, 0.95)
    measured_share_fall: float = 0.7
    # Successors are followed to this depth, beyond which their scores are too rough.
    max_growth_depth: int = 20
    # The k-th best of some neighbouring targets has its score divided by this power of k.
    neighbour_decay: float = 1.5
    # The best of them gains this share of the others' scores.
    neighbour_share: float = 0.15
    # A new node must promise this share of the error, divided by the nodes that may be added.
    min_error_share: float = 0.1
    # A target with this many states and more than this weight on corners gets a sharpened belief.
    sharpen_min_states: int = 6
    sharpen_corner_weight: float = 0.05
    # At most this share of the chosen targets gets one.
    sharpened_share: float = 0.5
    # Its entries below this share of the largest are dropped.
    sharpen_cutoff: float = 0.2

    # ---- Mixtures ----
    # A node's height for an action moves this share of the way to its best action's, so that a
    # mixture suits the other actions too.
    best_action_blend: float = 0.3
    # Nearness has this weight in the heights, which is just enough to break ties.
    nearness_weight: float = 1e-4
    # Actions that the policy does not take count with this share, as better mixtures may favour
    # them.
    other_actions_share: float = 0.12
    # The targets that make up this share of the priority get every scan, and the others get two.
    thorough_share: float = 0.7
    # The targets beyond this share of the priority keep their mixtures.
    reinterpolated_share: float = 0.995

    # ---- Points for backups ----
    # Each arm starts with this many, beside one for each block.
    first_points_an_arm: int = 24
    # They grow quickly while a pass of backups takes less work than this.
    cheap_policy_work: float = 1e7
    # After that they grow only if the backup error exceeds this share of the interpolation error.
    backup_error_share: float = 0.3
    # At an infinite horizon, each search is followed by at least this many sweeps, and by this
    # many more for each discounted step.
    min_sweeps_a_search: int = 4
    sweeps_a_step: float = 0.2

    # ---- Measuring errors ----
    # If every node is a point, errors are measured at this share of the steps, within these limits.
    sampled_steps_share: float = 0.12
    min_periods: int = 3
    max_periods: int = 12
    # Mixtures are chosen for the mean values of about this many steps.
    averaged_steps: int = 18
    # A stationary occupancy measure needs the first of these relative accuracies to show where the
    # errors are, and at least the second if its action counts steer a price.
    occupancy_accuracy: float = 0.03
    action_count_accuracy: float = 1e-3

    # ---- One price ----
    # The dual is minimised this many times as accurately as the wanted width, or as the present
    # gap.
    price_accuracy_for_width: float = 10
    price_accuracy_for_gap: float = 30
    # That is never rougher than this share of the gain, so that the graphs grow in the right
    # places.
    roughest_price_accuracy: float = 3e-3
    # Before there is any bound, it is this share of the range of the rewards.
    first_price_accuracy: float = 1e-4
    # A Newton step is stretched by this factor, so that it usually brackets the best price.
    newton_overshoot: float = 1.5
    # If a pass takes more work than this, a price that the curvature shows to be near is accepted.
    dear_graph_work: float = 3e6
    # Pruning may lose this many times the accuracy, since it seldom loses all that it may.
    pruning_slack: float = 10
    # The lower side makes at most this many cuts, and work is reserved for this many passes.
    max_policy_cuts: int = 12
    reserved_policy_passes: int = 6

    # ---- Per-step prices ----
    max_step_rounds: int = 60
    # A stall is a round that could improve nothing. Each makes the next this many times as
    # accurate.
    max_stalls: int = 3
    stall_refinement: float = 10
    # The first prices, on coarse graphs, get this share of the work. A round's get this share of
    # what is left, within these numbers of passes.
    coarse_price_share: float = 0.04
    round_price_share: float = 0.08
    min_price_passes: int = 2
    max_price_passes: int = 500
    # Prices and policies are found this many times as accurately as the gap that is expected.
    step_price_accuracy: float = 50
    step_policy_accuracy: float = 3
    # The temperature starts at this share of one arm's gain in a step, and falls by this factor.
    first_temperature: float = 0.2
    cooling: float = 2.5
    # It falls only while smoothing causes these shares of the wanted width and of the graphs'
    # error.
    smoothing_share_of_width: float = 1 / 8
    smoothing_share_of_graphs: float = 1 / 4
    # The lower side is worth proving once the gap is within this share of the wanted width.
    promising_gap: float = 0.7
    # L-BFGS keeps this many pairs, because neighbouring steps' prices are closely coupled.
    lbfgs_memory: int = 50
    # Its progress is judged over this many passes, or over those that take this much work.
    lbfgs_window: int = 10
    lbfgs_window_work: float = 2e7

    # ---- The fluid policy ----
    # Its backups may take this share of the limit, but are made at this many points a block at
    # least.
    fluid_share: float = 0.18
    fluid_min_points: int = 12
    # An action's values may be off by this share of its regret.
    fluid_regret_share: float = 0.1
    # In a bound that is wider than this share of the gain, the policy needs prices of its own.
    wide_bound: float = 0.015
    # It gets at most this many attempts at them. Work is reserved for the usual number, up to this
    # share of the limit.
    max_fluid_attempts: int = 8
    usual_fluid_attempts: int = 4
    fluid_attempts_share: float = 0.2
    # An attempt that changes the value by less than this share of the gap is the last.
    fluid_settled_share: float = 0.03
    # The prices' level moves by this multiple of its miss at first, and by this multiple at most.
    first_secant_factor: float = 2.0
    max_secant_factor: float = 10.0

    # ---- Planners' graphs ----
    # They have this many nodes a block, unless a table with this many vectors in a set would then
    # take more than this work.
    planning_points: int = 100
    planning_vectors: int = 40
    planning_work: float = 1.6e9
    # A graph of the bound is taken over if it has at most this many times those nodes.
    planning_graph_slack: float = 1.6
    # `cover` adds this many nodes a block, and half of those that it has, before it looks again.
    cover_nodes_a_block: int = 8
    # A target with less than this share of the best score is not worth a node.
    cover_min_score: float = 1e-4
    # Its random walk needs only a rough picture of the first steps.
    walk_steps: int = 24
    walk_discount: float = 0.9
    # This share of the walk's steps is passive anyway, as most steps are under a budget.
    walk_passive_share: float = 0.5
    # This weight starts at the corners, of which new targets are mixtures.
    walk_from_corners: float = 0.2
    # A node that the walk never reaches still gets this weight.
    walk_floor: float = 1e-6


SETTINGS = SearchSettings()
