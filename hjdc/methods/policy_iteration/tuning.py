"""This method's tuned numbers, each with its reason. Sizes hold at `train.effort=1`."""

from typing import Any

MOST_CONTROL_WINDOWS = 48  # a march of more is slower than policy iteration, and no better
MOST_CONTROL_FOCUSING = 200  # e-foldings over T: beyond them a first window cannot aim its paths
EXACT_RICCATI, FITTED_RICCATI = 2e-6, 3e-4  # how closely the frame follows the Riccati solution
# Later starts that cost so many times those at T would take up the network: the first figure holds
# where the first policy also costs twice what it predicts.
EXPENSIVE_START, MOST_EXPENSIVE_START = 2, 30
LATER_STARTS = 0.5  # the share of rollouts that start after physical time 0
# Each pass's share of the steps. A smooth policy converges as Newton's method does, so early
# passes may be rough; a kink moves only a little in each.
SHARES, EXPLORING_SHARES = (0.02, 0.04, 0.08, 0.16, 0.7), (*[0.07] * 4, 0.17, 0.55)
WORK_PER_DIMENSION, MOST_WORK = 0.5, 4.5  # as a share of a cloud's: for each dimension, and at most
# Without kinks, a deeper and narrower network on small batches is as good for less of that work,
# and its rollouts are quicker.
SMOOTH_PROPORTIONS: dict[str, Any] = {"width": 0.75, "more_layers": 1, "batch": 0.5}
SMOOTH_WORK = 0.7
ROLLOUTS, MOST_ROLLOUTS = 1536, 16384  # in the last pass, likewise
EXPLORING_ROLLOUTS = 0.5  # of those, where each is tried in several ways
LEAST_ROLLOUTS, EXACT_ROLLOUTS, HELD_OUT_ROLLOUTS = 1024, 64, 128
PATH_LABELS, LABELS_BY_TIME = 12, 0.3  # from a path; this share is spread evenly in time
USUAL_ROLLOUT_STEPS = 28  # where rollouts are longer they are fewer
MOST_ROLLOUT_STEPS = 400
LOOSENING = 5  # of integrator.tolerance, for each dimension: the fit is ten times worse still
EARLY_LOOSENING = 3  # of that, before the last pass
# Most of the error lies in a few narrow places. So HARD_STARTS of the starts lie around the HARDEST
# of the last pass, blurred by HARD_BLUR of the region.
HARD_STARTS, HARDEST, HARD_BLUR = 0.3, 0.05, 0.4
STARTS_TO_RESTS = 0.2  # of the starts lie between the region and further states of rest
MULTISTART_SWEEPS = 2  # after which a pushed rollout shows whether its way is the better one
UPSET = 0.1  # of the cost that ψ promises: a rollout that exceeds it by more is held against LQR's
RETREATS = 3  # how often a start whose rollout was lost is moved towards the state of rest
STEEPEST_LABEL = 20  # times the usual |∇u|
WARM_RATE = 0.5  # of train.lr, after the first pass
FLOOR = 0.03  # no direction is shrunk below this
GOAL = 1.5e-2  # a further round takes half as long again, and gains less than a third
SUPPORT_SNAPSHOTS = 7
ANCHOR_ERROR = 0.1  # of the network's usual slope: with more at rest, resting is not optimal
