"""This method's tuned numbers, each with its reason. Sizes hold at `train.effort=1`."""

# Few long windows are best, since each fit's error passes into the next labels.
GROWTH, LEAST_WINDOWS, MOST_WINDOWS = 1.7, 3, 16  # the first: rate times length
TURNING_PACE = 1.8  # a policy from the window before is of no use after a radian or an e-folding
# Rate times step, at most: where a switch is still well placed, RK4 is accurate, and a path cannot
# slip past a set between two nodes.
STEERING_STEP, STIFF_STEP, PASSING_STEP = 0.11, 0.7, 0.12
LEAST_STEPS, MOST_STEPS = 48, 4096  # over the horizon; the latter takes an hour
LEAST_WINDOW_STEPS = 12  # if a rollout ends with its window; a local network's goes on
# Steps are halved while that moves the labels by this share of what a draft misses them by, which
# is about half the final error. More than so many times the planned steps would not repay.
STEP_ERROR, MOST_REFINEMENT = 0.25, 4
RANDOM_STEP = 3  # times a rollout's: the way to a start need only be stable
SHARES = (0.3, 0.7)  # of a window's steps: a third pass gained nothing at equal time
WORK, MOST_WORK = 0.12, 5.0  # of a cloud's, for a window; and for all windows together
LOCAL_WORK = 3.2  # for all windows of a local network, whose rollouts take longer
OBSTACLE_PACE = 2  # times the windows and the steps, since paths graze it
POINTS, USUAL_STEPS = 7000, 16  # rollouts in a window; longer ones are fewer

POOL, NEAR_ZERO = 7, 0.15  # candidates for each start; this share of them is favoured
LEAST_CHANGE = 0.05  # of g's spread: a start where ψ is still g may be about to change by that
FOLLOWING = 0.15  # of the starts lie where the policy takes earlier ones
BESIDE_MISSES = 0.4  # of the starts lie beside those at which a draft missed its labels
MOST_MISS = 100  # times the mean miss: a single wild label must not draw all of those
NEIGHBOURS, FARTHEST_NEIGHBOUR = 2, 0.25  # they lie so many spacings away, and at most such a width
DEVIATION_HOLD = 0.4  # of a window: long enough for a deviation to cross the kink
DEVIATING = 0.3  # of the starts, where one looks most promising, get its whole rollout
DEVIATION_GAIN = 5e-3  # of the usual outcome: less may be the error of the fit that it ends on

# Where a path trades one set off against another, the adjoint has only one's share of ∇u. So the
# values must lead. At 8, ψ follows those false gradients; at 60 the true ones no longer help.
VALUE_WEIGHT, LOCAL_VALUE_WEIGHT = 25.0, 8.0
WARM_RATE = 0.8  # of train.lr, after the first pass: a window is a long way to adjust
FLOOR = 0.3  # no direction is shrunk below this
SHARPENING = 2.0  # of the inputs, for the fine folds that the sets grow
SHALLOW, LEAST_KNEE = 0.1, 0.01  # of the spread of u, and of g: see `Transform`
MOST_GROWTH = 1e6  # of that spread: beyond it the edge of the set is a cliff, even when compressed
GOAL = 2.5e-3  # for what ψ misses fresh labels by, in units of the target's depth
STEPS_FOR_ROUNDS = (320, 160)  # over the horizon: with more, a second or a third takes minutes
LOCAL_GOAL = 0.1  # for its gradient, whose labels chatter: that tells only whether terms must widen

# Starts that tell whether the controller needs shorter steps: one for so many of N, and at most.
STEP_TRIAL_SHARE, MOST_STEP_TRIALS = 4, 1024
