"""This method's tuned numbers, each with its reason. Sizes hold at `train.effort=1`."""

FLOOR = 0.05  # no direction is shrunk below this, since the network is kept while they turn
FOCUSING_WINDOWS = 16  # at most for g's curvature, whose effect fades with time
MOST_WINDOWS = 400  # more would take hours
MOST_SHORTENING = 32  # of the windows, if paths are lost: beyond it their length is not the cause
TOO_MANY_LOST = 0.05  # of the paths late in a window: then a part of the region has no labels
POINTS = 2**18  # in all windows together
WINDOW_NUMBERS = 2**23  # at most: points times d
LABEL_NUMBERS = 2**16  # points times d in one thread's piece: near the cache, yet not all overhead
MOST_TRACE_STEPS = 32  # in a window, where RK4 needs under ten unless H is rough
SWITCHING_STEPS = 6  # where ∂H/∂p jumps: more only place each switch a little better
SWITCHING_POINTS = 0.25  # of the usual ones: such labels have two digits, which fewer will show
CURVED_POINTS = 0.5  # likewise for the least action on curved paths, whose labels outcost the fit
LOOSENING = 5  # of integrator.tolerance: a window's fit is no better, and steps are slow
SCOUT_SHARE = 0.12  # of the steps, for a first march that need only show where paths come from
WARM_RATE = 0.3  # of train.lr, for a window that continues another and must not forget it
# The march's work, as a share of a cloud's: this much, this much more for each window, at most.
WORK, WORK_PER_WINDOW, MOST_WORK = 0.6, 0.02, 2.0
GUESSES = 4  # besides the earlier gradient, for the least action: two on either side of a kink
GUESS_REACH = 1.5  # times the distance that a path covers in the window
# Steps of the descent. g is cheap to evaluate, and may have kinks, on which it settles slowly.
DESCENT_STEPS, DESCENT_STEPS_ON_G = 9, 30
UPSTREAM_PATHS = 2048  # are followed back; they are blurred by this share of the region's width
UPSTREAM_BLUR = 0.1
SEARCH_POINTS = 1024  # to which better paths are sought: a sheet that serves 1% of them shows
DISTANT_WORK = 2  # times the training, since the network must then also hold where those paths pass
MOST_OUTSIDE = 0.05  # the share of paths that may pass outside the particles without a warning
# For a local network: expensive labels repay a longer fit.
LOCAL_WORK = {"mean": 2.0, "viscosity": 6.5}
TRACED_SHARE = 0.4  # of a local network's points, since each is traced back
SMOOTH_GOAL = 4e-3  # for the held-out error: a window gets few steps
