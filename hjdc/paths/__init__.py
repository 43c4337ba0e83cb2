"""Single paths: to a point by shooting or by a search, and from a point under a feedback law."""

from hjdc.paths.multistart import Multistart, TrialPaths
from hjdc.paths.newton import HASTY, PATIENT, MultipleShooting, Patience, patience_for
from hjdc.paths.plant import on_a_plant
from hjdc.paths.rollout import STEPS, Rollout, Trajectory, simulate
from hjdc.paths.semi_lagrangian import SemiLagrangian, guesses_around, rounded_if_cornered
from hjdc.paths.status import Status
from hjdc.paths.sweeps import Sweeper, quick_moves
