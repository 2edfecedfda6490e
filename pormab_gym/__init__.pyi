# The public names. `lazy_loader` reads this file at import, and type checkers do too.
from .envs.actions import DiscreteActions as DiscreteActions
from .envs.actions import OneArmAtATime as OneArmAtATime
from .envs.actions import ScoreActions as ScoreActions
from .envs.observations import BeliefObservation as BeliefObservation
from .envs.observations import HiddenState as HiddenState
from .envs.observations import TimeLeftObservation as TimeLeftObservation
from .errors import PormabError as PormabError
from .evaluation.agent import Agent as Agent
from .evaluation.agent import Training as Training
from .evaluation.agent import View as View
from .evaluation.models.model_agent import model_agent as model_agent
from .evaluation.registry import make_agent as make_agent
from .evaluation.result import Result as Result
from .evaluation.runner import evaluate as evaluate
from .files.pomdp_reader import read_pomdp as read_pomdp
from .files.pomdp_writer import write_pomdp as write_pomdp
from .files.problem_file import load_problem as load_problem
from .model.arm import Arm as Arm
from .model.kinds import mixture as mixture
from .model.problem import Problem as Problem
from .scenarios.families import make_problem as make_problem
from .solvers.allocation.knapsack import knapsack as knapsack
from .solvers.arm.exact import exact_values as exact_values
from .solvers.arm.indices.indexability import check_indexability as check_indexability
from .solvers.arm.indices.whittle import whittle_indices as whittle_indices
from .solvers.arm.interval import arm_value as arm_value
from .solvers.arm.pbvi import pbvi as pbvi
from .solvers.arm.value_function import ValueFunction as ValueFunction
from .solvers.bounds.lagrangian import lagrangian_bound as lagrangian_bound
from .solvers.bounds.optimal import optimal_value as optimal_value
from .solvers.bounds.relaxation import Bound as Bound
from .solvers.horizon import passive_value as passive_value
from .solvers.planning.rollout_values import rollout_samples as rollout_samples
from .solvers.planning.rollout_values import rollout_values as rollout_values
from .solvers.planning.two_timescale import two_timescale as two_timescale

__version__: str
