"""This method's tuned numbers, each with its reason. Sizes hold at `train.effort=1`."""

MOST_TAKEN_OVER = 16  # dimensions: in more, the paths that it can afford are too few
PILOT_STARTS, MOST_PILOT_STARTS = 12, 96  # the latter, before no start is called feasible
RESCALINGS, SETTLED_SCALES = 4, 4  # rounds; and a factor within which a scale is good enough
LEAST_INTERVALS, MOST_INTERVALS = 10, 80
# Unless this share of the first paths keep their cost to this share, their mesh is too coarse.
MOSTLY_GENUINE, SPURIOUS = 0.7, 0.1
MOST_ASKED_INTERVALS = 1000  # with more, each path takes many seconds
LOOSENING = 5  # of integrator.tolerance, for each dimension: the fit is worse still
# An endless path is followed for ever longer, on this many intervals, until its cost has settled.
ENDLESS_INTERVALS, DOUBLINGS = 30, 12
ENDLESS_LOOSENING = 5  # of the accuracy: the time is then doubled once more
MOTION_AHEAD = 0.8  # of a path's motion is predicted, if it need not be followed to its end
RATE_PER_SUBSTEP = 1.2  # e-foldings or radians, in a step of the correction
ROLLOUT_STEPS, MOST_ROLLOUT_STEPS = 400, 3200
STEPS_PER_INTERVAL = 8  # of a rollout, in the shortest interval of a usual mesh

# The labels may take so many core seconds in up to three dimensions, and more by this power.
LABEL_SECONDS, DIMENSION_ON_SECONDS = 40, 0.9
SECONDS_PER_UNKNOWN = 6e-6  # in an iteration of IPOPT
PATHS_PER_DIMENSION, LEAST_PATHS = 1000, 48
SHARES = (0.2, 0.8)  # of the paths and of the training, in each pass
RESTARTS = 0.35  # of the paths start beside another one, where an inexact law would lead
# A law that times its own arrival needs so many restarts with such a share left. With a fixed time
# they would teach it the singular gains of the last moments, which the correction handles better.
ARRIVALS, ARRIVING_SHARES = 0.25, (0.01, 0.1)
STRAYS, STRAY_WIDTHS = 0.1, (1, 3.5)  # of the paths. Without them, a graze can end in a tumble
RESTART_PARENTS = 2  # times as often as a start, a restart is the one beside which the next lies
NUDGE, NUDGED_SHARES = 0.4, (0.03, 0.3)  # of a control's scale; and of the time left, for how long
LATER_STARTS = 0.5  # of the others start after physical time 0, if the end sets no condition
NEIGHBOURS = 6
SECOND_OPINIONS = 8  # one start in so many is also solved from a guess that is not a neighbour's
SUSPICIOUS, MOST_MENDED, MENDINGS = 3e-3, 0.08, 6  # of the usual cost; of the paths; and how often
CHECK_SHARE = 0.5  # of the work on the labels
PATH_LABELS = 10  # from each path, besides its start
START_COPIES = 8  # of a start's label for ψ, which is wanted most in the region
STEEPEST_LABEL = 5  # times the usual |∇u|: towards a constraint on the end it has no bound

WORK, DIMENSION_ON_WORK = 0.7, 0.5  # for ψ, as a share of a cloud's, in three dimensions
VALUE_WEIGHT = 6.0  # ∇u is rough where a control switches, and u is not
WARM_RATE = 0.5  # of train.lr, after the first pass
FLOOR = 0.3  # no direction is shrunk below this
LAW_STEPS, LAW_BATCH, LAW_RATE = 16000, 256, 0.4  # the last is a share of train.lr
LAW_DEPTH, LAW_WIDTHS = 5, ((4, 48), (float("inf"), 64))  # up to so many dimensions, this width
TREND_DEGREE = 5  # in time, of the mean of the paths
SUPPORT_SNAPSHOTS = 13
