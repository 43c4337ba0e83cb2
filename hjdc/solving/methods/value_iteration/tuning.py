"""This method's tuned numbers, each with its reason. Sizes hold at `train.effort=1`."""

# Few long windows are best, since each fit's error passes into the next labels.
GROWTH, LEAST_WINDOWS, MOST_WINDOWS = 1.7, 3, 16  # the first: rate times length
# Rate times step, at most: where a switch is still well placed, RK4 is accurate, and a path cannot
# slip past a set between two nodes.
STEERING_STEP, STIFF_STEP, PASSING_STEP = 0.11, 0.7, 0.12
LEAST_STEPS, MOST_STEPS = 48, 4096  # over the horizon; the latter takes an hour
RANDOM_STEP = 3  # times a rollout's: the way to a start need only be stable
SHARES = (0.3, 0.7)  # of a window's steps: a third pass gained nothing at equal time
WORK, OBSTACLE_WORK = 0.12, 5  # of a cloud's, for a window; an obstacle adds kinks throughout
MOST_WORK = 5.0  # for all windows together
OBSTACLE_PACE = 2  # times the windows and the steps, since paths graze it
# Earlier windows through which a rollout goes on, so that their errors do not add up. Beside an
# obstacle there are none: a rollout's own error is of first order, and adds up too. A local network
# takes all, since the same offset in each of its terms adds up as well.
LOOKBACK = 3
POINTS, USUAL_STEPS = 7000, 16  # rollouts in a window; longer ones are fewer
POOL, NEAR_ZERO = 7, 0.08  # candidates for each start; this share of them is favoured
DEVIATION_HOLD = 0.4  # of a window: long enough for a deviation to cross the kink
VALUE_WEIGHT = 8.0  # the sign of u is what is wanted; at 60 the gradient no longer helps
WARM_RATE = 0.8  # of train.lr, after the first pass: a window is a long way to adjust
FLOOR = 0.3  # no direction is shrunk below this
SHARPENING = 2.0  # of the inputs, for the fine folds that the sets grow
GOAL = 0.1  # the gradient jumps at kinks, and its labels chatter where paths slide
LOCAL_WORK = 3.2  # for all windows of a local network, whose rollouts take longer


# Starts that tell whether the controller needs shorter steps: one for so many of N, and at most.
STEP_TRIAL_SHARE, MOST_STEP_TRIALS = 4, 1024
