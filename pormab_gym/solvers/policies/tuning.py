"""The planners' tuning constants. They trade time for quality, and define no method.

Those that were tuned by experiment were tuned on instance seed 1 and episode seed 1. In seven
families that instance is the suites' own, as docs/scenarios.md lists, so there only the episodes
differed. Work is counted in operations of about a nanosecond.

Kernels get these constants as arguments, because their cache does not notice a change here.
"""

from typing import NamedTuple

# Alpha vectors (backups.py, action_values.py)

# A vector is dropped if it adds less than this share of an arm's gain in a step.
PRUNING_SHARE = 0.005
# A set holds this many vectors and one more for each state. This caps the time of a look-up.
MAX_VECTORS = 48
# The control variate is unbiased with any values, so it prunes harder and keeps fewer vectors.
ROUGH_PRUNING_SHARE = 0.03
ROUGH_MAX_VECTORS = 40
# With more steps left than this, the horizon is treated as infinite.
MAX_PLANNED_STEPS = 2048
# Final rewards make values change quickly near the end, so these last steps get values each.
STEPS_NEAR_THE_END = 32
# Value iteration is tested for convergence after every so many backups.
CONVERGENCE_PERIOD = 8
# Pruning alone moves values by a few times its tolerance. They have converged when they move by
# less than the first of these multiples of it, or by less than the second and no less than before.
CONVERGED_TOLERANCES = 0.5
STALLED_TOLERANCES = 8
# Values at simulated beliefs never converge, since many points share few vectors. They stop after
# the first number times the discounted length of the second number of steps.
SETTLING_LENGTHS = 3
SETTLING_STEPS = 100
# With more groups of arms than this, planners use coarser tables to save time and memory.
MANY_TYPES = 300

# Planning at simulated beliefs (planning_points.py)

# The graphs are not trusted if alpha vectors fall short of them by this share of the gain.
MAX_TRUSTED_GAP = 0.02
# That gap is measured over at most this many steps.
GAP_STEPS = 200
# It is measured a little below the price, since at the price both sides may agree by not spending.
GAP_PRICE_FACTOR = 0.9
# Each block of states gets this many points if the work allows, and with fewer than the minimum
# there is no simulation.
MAX_SIMULATED_POINTS = 400
MIN_SIMULATED_POINTS = 50
MAX_TOTAL_SIMULATED_POINTS = 8000
# A set holds at most this many vectors.
SIMULATED_MAX_VECTORS = 120
# These are the least and the greatest numbers of simulated arms, and of rounds.
SIMULATED_ARMS = (100, 3000)
SIMULATION_ROUNDS = (5, 10)
# The prices are averaged over this many last rounds.
AVERAGED_ROUNDS = 4
# The work of one round's backups, of one round's simulation, and of all rounds.
ROUND_BACKUP_WORK = 4.5e9
ROUND_SIMULATION_WORK = 2e9
TOTAL_SIMULATION_WORK = 3e10
# Backups look at least this many steps ahead. If the work is short, they get fewer points instead.
MIN_LOOKAHEAD_STEPS = 300
# This many beliefs are recorded for each point that is chosen from them.
CANDIDATES_PER_POINT = 5
# Beliefs change ever more slowly, so step t is recorded at a rate of 1 / (this + t).
RECORDING_DELAY = 10
# This temperature, in an arm's gain in a step, shares the budget out among arms that tie.
SIMULATION_TEMPERATURE = 0.05

# lp-update (lp_update_plan.py, lp_update.py, and the agent)

# The clearing price fluctuates less when there are more arms, so the temperature is proportional
# to their number to the power of minus this.
TEMPERATURE_EXPONENT = 0.4
# A first search for the prices at this many times the temperature is smoother, and gets near.
WARM_START_FACTOR = 4
# Each search for the prices makes as many passes as this work allows, within these limits.
PRICE_SEARCH_WORK = 6e8
PRICE_SEARCH_PASSES = (6, 400)
# It stops when further passes add less than this share of the gain.
PRICE_SEARCH_TOLERANCE = 1e-6
# A node adds no curvature if its other actions together are less likely than this.
MIN_MIXING = 1e-4
# The Hessian's eigenvalues are raised to this times budget / price. That keeps a correction within
# the size of the prices.
MIN_CURVATURE = 0.1
# The table of later spends has at most this many entries of four bytes. The window is cut to fit.
MAX_LATER_SPEND_ENTRIES = 60_000_000
# A step makes at most this many Frank-Wolfe iterations.
FRANK_WOLFE_ITERATIONS = 6
# The first allocation is searched with this effort. The later ones give only a direction.
FIRST_ALLOCATION_EFFORT = 20


class PlanOptions(NamedTuple):
    softness: float  # the factor on the temperature
    smooth_values: bool  # whether the action values are those of the softmax policy


# A high temperature pays where many arms tie, the more so the fewer arms there are, and costs a
# little elsewhere. So the agent tries these plans, and the last only with few arms.
CANDIDATE_PLANS = (PlanOptions(1.0, False), PlanOptions(0.3, True), PlanOptions(2.0, True))
FEW_ARMS = 30
# A plan's trial plays this many arms over all of its episodes, in at most so many episodes.
TRIAL_ARMS = 2000
MAX_TRIAL_EPISODES = 200
# Trials take too long if an arm's transitions, or its beliefs over an episode, have more entries.
MAX_TRIAL_ENTRIES = 50_000

# lagrangian (price_grid.py) and whittle (index_table.py)


class PriceGridSize(NamedTuple):
    multiples: tuple[float, ...]  # of the bound's price, near which most steps clear
    n_spread: int  # further prices, over the whole range


PRICE_GRID = PriceGridSize((0.5, 0.7, 0.85, 1, 1.15, 1.4, 2), 12)
COARSE_PRICE_GRID = PriceGridSize((0.8, 1, 1.25), 4)


class IndexGridSize(NamedTuple):
    n_prices: int  # for each arm type
    n_points: int  # the beliefs at whose indices those prices lie


INDEX_GRID = IndexGridSize(24, 100)
# An observed arm's values are exact and small, so it can afford more prices.
OBSERVED_INDEX_GRID = IndexGridSize(64, 100)
# Very many types, or the many points of a simulation, can afford fewer.
COARSE_INDEX_GRID = IndexGridSize(8, 24)

# rollout, lookahead and tree-search (rollouts.py, tree.py, and the agents)

# An action has paid off when it has had this share of its effect on later rewards.
PAYOFF_SHARE = 0.9
# That is judged from at most so many steps and arm types.
MAX_PAYOFF_STEPS = 100
MAX_PAYOFF_TYPES = 50
# Rollouts end in an exact value, so short ones with a far-sighted base policy do best. Their depth
# is the first number, and one more for every so many steps that an action takes to pay off.
MIN_ROLLOUT_DEPTH = 3
PAYOFF_STEPS_PER_DEPTH = 8
# With no price to curb it, a base policy that looks further ahead than this acts far too often.
MAX_UNPRICED_FORESIGHT = 4
# An action that is this share of an arm's gain in a step behind the best gets 1/e of its effort.
TREE_TEMPERATURE = 0.2
