"""u at given points: by shooting, by rollouts or by optimising a path. And certificates."""

from hjdc.pointwise.certificate import LEAST_RISK, Certificate, certify, helpful_halvings
from hjdc.pointwise.closed_loop import ClosedLoop
from hjdc.pointwise.crossover import crossed
from hjdc.pointwise.defect import noisy_residual
from hjdc.pointwise.deviations import RolloutReference
from hjdc.pointwise.lattice import RESOLVED, Lattice, resolves
from hjdc.pointwise.lookahead import LOOKAHEAD, coasted, pulled_back
from hjdc.pointwise.monte_carlo import MonteCarloReference, OtherWays, sampled_errors
from hjdc.pointwise.multistart import Multistart, TrialPaths
from hjdc.pointwise.newton import HASTY, PATIENT
from hjdc.pointwise.noisy_cost import CostSampler
from hjdc.pointwise.noisy_loop import NoisyLoop
from hjdc.pointwise.projection import Remainder
from hjdc.pointwise.reference import Found
from hjdc.pointwise.rollout import Simulator, simulate
from hjdc.pointwise.safety_filter import filtered, overshoot
from hjdc.pointwise.semi_lagrangian import SemiLagrangian, guesses_around, rounded_if_cornered
from hjdc.pointwise.sheet_means import at_particles, is_gradient
from hjdc.pointwise.sheets import Arrivals, SheetFinder
from hjdc.pointwise.shooting import ShootingReference
from hjdc.pointwise.sides import Side
from hjdc.pointwise.tessellation import Tessellation
from hjdc.pointwise.trajectories import Rollouts, Trajectory
