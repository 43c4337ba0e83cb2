"""The tuned numbers behind the plan, each with its reason. Sizes hold at `train.effort=1`."""

# The survey.
SURVEY_TOLERANCE = 1e-9  # exact, beside any tolerance that a run may ask for
SURVEY_PARTICLES = 1024  # at most: the earliest caustic among more hardly moves
FULL_SURVEY_EFFORT = 0.05  # below it, they would take longer than the training, and are fewer
BRIEF_TEST_PARTICLES = 192  # for the check, below that effort: its error is then good to a fifth
BRIEF_RISK = 1e-2  # of a certificate, likewise
TANGENT_STEPS = 32  # at least: a caustic's time is then right to about a thousandth of T
SURVEY_TANGENTS = 2**16  # particles times d², since following a particle's tangents costs that
SURVEY_NUMBERS = 2**20  # nodes times particles times d
SURVEY_NODES = 16  # to begin with; they double until they interpolate the motion
# How well half the nodes must predict the others, and the most nodes. A quadratic can use all the
# accuracy that there is, and needs few particles; a network can use four digits.
EXACT_NODES, FITTED_NODES = (1e-7, 4096), (1e-4, 256)
PULSE_NODES = 1024  # at most, to give a network a few nodes within H's quickest change
WEAKEST_DIRECTION = 3e-3  # of the strongest one's variance: weaker ones need no wider network
# A cloud has flown apart if it grows by this much, and by DOUBLING_GROWTH in the later half of
# that time, which no power of t below the fifth does. At 1e8, u has lost all 16 digits on ρ₀
# itself. A control problem is always wanted there, and loses the usual 8 digits at 1e4.
FLOWN_APART, CONTROL_FLOWN_APART, DOUBLING_GROWTH = 1e8, 1e4, 30

# The cloud.
SAFE_SHARE = 0.85  # of the caustic time: up to it, ∇²u stays moderate
NODES_BEFORE_CAUSTIC = 16  # enough to see ∇u steepen
NODES_PER_WINDOW = 4  # the fewest that show a curve in time
NODES_PER_NETWORK = 128  # a motion that needs more nodes than this is worth a further window
MOST_EXTRA_WINDOWS = 3  # the windows share the work, so more of them leave each too little
PULSE_SHARE = 1 / 32  # of T: where H changes faster than this, that stretch gets its own window
MOST_PULSES = 2  # an H with more is rough everywhere, and edges do not help
MOST_STEPS = 8192  # of the integrator over [0, T]; beyond them a run says that they limit it
ENDLESS_STEPS = 10**7  # are refused: each takes about a millisecond, and rounding then leads
EXACT_TIGHTENING = 0.15  # of integrator.tolerance, where the integrator is the only error
EXACT_PARTICLES = 16  # per dimension: they fix a quadratic with room to spare
LEAST_PARTICLES, MOST_PARTICLES = 256, 2**16  # more are not all seen in one round
# At most: points stored, their coordinates (2 GB), and steps of one coordinate (seconds of work).
POINTS, NUMBERS, MOVES = 2**21, 2**26, 2**28
LEAST_EFFORT_ON_POINTS, MOST_EFFORT_ON_POINTS = 0.25, 4  # memory bounds the latter
HELD_OUT_SHARE, LEAST_HELD_OUT, MOST_HELD_OUT = 1 / 32, 256, 2048  # for an error good to a tenth
HELD_OUT_NODES = 32  # in a window: further ones tell little that is new
EXACT_HELD_OUT = 32  # a quadratic's error shows alike at every particle
LEVEL_PARTICLES = 512  # their mean misfit in value is far below each one's
LEVEL_NOISE = 0.02  # of the misfits' spread: half the noise of that mean, so no use to follow
SUPPORT_PARTICLES = 8192  # enough to see the outermost thousandth
WINDOW_SNAPSHOTS, SNAPSHOTS = 9, 48  # of the cloud's extent, in a window and in all: they are saved
# How closely the frame, and then its level, follow the cloud: well below the error of the fit.
EXACT_FRAME, FITTED_FRAME = (1e-8, 1e-6), (1e-4, 1e-5)
# No direction is shrunk below this. Past a caustic, the mean momentum may vary in directions in
# which no particle's does; and a march keeps its network while the directions turn.
SMOOTH_FLOOR, FOLDED_FLOOR, MARCH_FLOOR = 0.01, 0.3, 0.05

# The march.
WINDOW_GROWTH = 2.0  # e-foldings or radians of the flow in a window: paths back stay well-behaved
FOCUSING_WINDOWS = 16  # at most for g's curvature, whose effect fades with time
MOST_WINDOWS = 400  # more would take hours
MARCH_POINTS = 2**18  # in all windows together
LEAST_WINDOW_POINTS, WINDOW_NUMBERS = 2048, 2**23  # the latter bounds points times d
MARCH_HELD_OUT = 256  # in each window
MARCH_STRAYS = 2  # of them may have found another sheet, which no training can mend
LABEL_NUMBERS = 2**16  # points times d in one thread's piece: near the cache, yet not all overhead
MOST_TRACE_STEPS = 32  # in a window, where RK4 needs under ten unless H is rough
SWITCHING_STEPS = 6  # where ∂H/∂p jumps: more only place each switch a little better
SWITCHING_POINTS = 0.25  # of the usual ones: such labels have two digits, which fewer will show
CURVED_POINTS = 0.5  # likewise for the least action on curved paths, whose labels outcost the fit
MARCH_LOOSENING = 5  # of integrator.tolerance: a window's fit is no better, and steps are dear
SCOUT_SHARE = 0.12  # of the steps, for a first march that need only show where paths come from
WARM_RATE = 0.3  # of train.lr, for a window that continues another and must not forget it
VALUE_WEIGHT = {"mean": 1.0, "viscosity": 3.0}  # the next window's least action is chosen by value
# The march's work, as a share of a cloud's: this much, this much more for each window, at most.
MARCH_WORK, WORK_PER_WINDOW, MOST_MARCH_WORK = 0.6, 0.02, 2.0
GUESSES = 4  # besides the earlier gradient, for the least action: two on either side of a kink
GUESS_REACH = 1.5  # times the distance that a path covers in the window
# Steps of the descent. g is cheap to evaluate, and may have kinks, on which it settles slowly.
DESCENT_STEPS, DESCENT_STEPS_ON_G = 9, 30
MARGIN = 1.04  # a fit is worst at its rim, so the rim lies a little outside the region
UPSTREAM_SHARE = 0.3  # of the points lie on paths that enter the region later
END_SHARE = 0.2  # of the points lie at the window's end, from which the next one starts
UPSTREAM_PATHS = 2048  # are followed back; they are blurred by this share of the region's width
UPSTREAM_BLUR = 0.1
FARTHEST_UPSTREAM = 12  # widths: a rough solution can throw a path far off, where none will go
LEAD_POINTS = 1024  # to which better paths are sought: a sheet that serves 1% of them shows
LEAD_WORK = 2  # times the training, since the network must then also hold where those paths pass
MOST_OUTSIDE = 0.05  # the share of paths that may pass outside the particles without a warning

# Playing the policy.
MOST_CONTROL_WINDOWS = 48  # a march of more is slower than playing, and no better
MOST_CONTROL_FOCUSING = 200  # e-foldings over T: beyond them a first window cannot aim its paths
EXACT_RICCATI, FITTED_RICCATI = 2e-6, 3e-4  # how closely the frame follows the Riccati solution
# Later starts that cost so many times those at T would take up the network: the first figure holds
# where the first policy also costs twice what it predicts.
DEAR_START, DEAREST_START = 2, 30
LATER_STARTS = 0.5  # the share of plays that start after physical time 0
# Each round's share of the steps. A smooth policy converges as Newton's method does, so early
# rounds may be rough; a kink moves only a little in each.
PLAY_SHARES, EXPLORING_SHARES = (0.02, 0.04, 0.08, 0.16, 0.7), (*[0.07] * 4, 0.17, 0.55)
PLAY_WORK, MOST_PLAY_WORK = 0.5, 4.5  # as a share of a cloud's: for each dimension, and at most
PLAYS, MOST_PLAYS = 1536, 16384  # in the last round, likewise
EXPLORING_PLAYS = 0.5  # of those, where each is tried in several ways
LEAST_PLAYS, EXACT_PLAYS, PLAY_HELD_OUT = 1024, 64, 128
PLAY_LABELS, LABELS_BY_TIME = 12, 0.3  # from a path; this share is spread evenly in time
USUAL_PLAY_STEPS, PLAY_STEPS = 28, 400  # longer plays are fewer; and the longest of all
PLAY_LOOSENING = 5  # of integrator.tolerance, for each dimension: the fit is ten times worse still
EARLY_LOOSENING = 3  # of that, before the last round
# This share of the starts lies around the last round's worst, this share of them, blurred by this
# share of the region: most of the error is in a few narrow places, as beside a blow-up.
HARD_STARTS, HARDEST, HARD_BLUR = 0.3, 0.05, 0.4
KICK_SWEEPS = 2  # after which a pushed play shows whether its way is the better one
RETREATS = 3  # how often a start whose play was lost is moved towards the state of rest
STEEPEST_LABEL = 20  # times the usual |∇u|
MOST_LOST = 0.5  # the share of the last round's plays: beyond it there is no answer to give
PLAY_RATE, PLAY_FLOOR = 0.5, 0.03  # as WARM_RATE and MARCH_FLOOR
PLAY_GOAL = 1e-2
PLAY_SNAPSHOTS = 7
ANCHOR_ERROR = (
    0.1  # of the network's usual slope: with more at a state of rest, that is not optimal
)

# A reach problem. Few long windows are best, since each fit's error passes into the next labels.
GAME_GROWTH, LEAST_GAME_WINDOWS, MOST_GAME_WINDOWS = 1.7, 3, 16  # the first: rate times length
# Rate times step, at most: where a switch is still well placed, RK4 is accurate, and a path cannot
# slip past a set between two nodes.
STEERING_STEP, STIFF_STEP, PASSING_STEP = 0.11, 0.7, 0.12
LEAST_GAME_STEPS, MOST_GAME_STEPS = 48, 4096  # over the horizon; the latter takes an hour
ROAMING_STEP = 3  # times a play's: the way to a start need only be stable
GAME_SHARES = (0.3, 0.7)  # of a window's steps: a third round gained nothing at equal time
GAME_WORK, OBSTACLE_WORK = 0.12, 5  # of a cloud's, for a window; an obstacle adds kinks throughout
MOST_GAME_WORK = 5.0  # for all windows together
OBSTACLE_PACE = 2  # times the windows and the steps, since paths graze it
# Earlier windows through which a play goes on, so that their errors do not add up. Beside an
# obstacle there are none: a play's own error is of first order, and adds up too. A local network
# takes all, since the same offset in each of its terms adds up as well.
LOOKBACK = 3
GAME_POINTS, USUAL_GAME_STEPS = 7000, 16  # plays in a window; longer ones are fewer
GAME_POOL, NEAR_ZERO = 7, 0.08  # candidates for each start; this share of them is favoured
RIVAL_HOLD = 0.4  # of a window: long enough for a rival play to cross the kink
GAME_VALUE_WEIGHT = 8.0  # the sign of u is what is wanted; at 60 the gradient no longer helps
GAME_RATE, GAME_FLOOR = 0.8, 0.3  # as WARM_RATE and MARCH_FLOOR: a window is a long way to adjust
GAME_SHARPENING = 2.0  # of the inputs, for the fine folds that the sets grow
GAME_GOAL = 0.1  # the gradient jumps at kinks, and its labels chatter where paths slide

# The network: up to so many directions, this width and depth. Wider ones lose at equal time.
SHAPES = ((2, 48, 5), (6, 96, 5), (40, 128, 5), (float("inf"), 256, 4))
KINK_DIRECTIONS = 3  # at least, for a viscosity solution: its kinks need the wider network
KINKS = 24  # outputs: two for each direction that a dense network can resolve
BATCH = 512  # smaller ones leave the optimiser most of the time
EFFORT_ON_WIDTH = 1 / 12  # a power: further effort is best spent on steps

# A local network.
LEAST_LOCAL_DIRECTIONS = 6  # in fewer, a dense network is as good
# Shares of a coordinate's influence that may lie beyond a term: at first, after all widening, and
# if the network is to be local at all.
LEAK, LEAST_LEAK, MOST_LEAK = 2e-3, 1e-4, 0.1
DENSE_LEAK = 5e-3  # beyond the widest term: with more, a dense term is tried
USUAL_TERM = 16  # coordinates, at most, before the held-out error asks for more
MOST_DENSE_TERM = 256  # coordinates: with more, it sees too few points to learn anything
# Up to so many coordinates in a term: the width, and the terms in a batch. Larger ones have rarer
# corners to learn.
LOCAL_SHAPES, LOCAL_DEPTH = ((2, 48, 640), (float("inf"), 64, 2000)), 4
LOCAL_RATE = 0.6  # of train.lr; and a later window needs as much, to sharpen its kinks
LEAST_OWN_BATCH = 24  # points, for weights that see only one term of each
# As a share of a dense network's in ten directions: for so many terms, and growing by this power.
LOCAL_WORK, LOCAL_TERMS, TERMS_ON_WORK = 3.2, 100, 0.33
FEW_TERMS = 32  # with fewer, the work falls in proportion, to about a dense network's time
LOCAL_MARCH_WORK = {"mean": 2.0, "viscosity": 6.5}  # times that: dear labels repay a longer fit
LOCAL_GAME_WORK = 3.2  # likewise, for all windows: its plays and its certificate take longer
LOCAL_SAMPLES = 2**20  # points times terms, where the sites are alike: fewer miss the tails
OWN_POINTS, LEAST_LOCAL_POINTS = 8192, 1024  # where they are not; and in any case
TRACED_SHARE = 0.4  # of those points, where each is traced back
PLAYED_SHARE = 0.17  # or played
# Nearly every point has some coordinate far out in a tail, and most of its error is there. So the
# particles from a normal density start up to this share further out.
TAILS = 0.4
LOCAL_GOAL = 2e-3  # at least: above it terms widen, and a further round costs a minute or two
USUAL_TERMS = 16  # with more, fewer points are held out
PILOT_SHARE = 0.2  # of the steps, before the quadratic part is fitted anew

# Training.
WORK = 2.2e12  # multiply-adds: about a minute of two cores, for three digits in ten directions
# A step's other costs, in multiply-adds: its calls, and the work on each number of a layer.
STEP_OVERHEAD, POINTWISE_COST = 1.5e8, 400
KINK_COST = 1.4  # times a step without kink outputs
USUAL_DIRECTIONS = 10  # beyond them, the work and the reachable error grow by these powers
DIRECTIONS_ON_WORK, DIRECTIONS_ON_GOAL = 0.35, 1.3
COMPILING_WORK = 5e10  # a few seconds, of which the kernels save the time that building them takes

# Further rounds, for a window whose held-out error is above the goal.
GOAL = 8e-4  # three digits, with a margin for the times between the nodes
MARCH_GOAL = {"mean": 4e-3, "viscosity": 5e-2}  # its windows get few steps, and kinks stay blurred
ROUNDS, FEWER_ROUNDS = 3, 2  # towards a caustic, or at a high effort, a third does not repay
FEWER_ROUNDS_EFFORT, ONE_ROUND_EFFORT = 4, 8  # that effort, and the one of `precise`'s time
WORTHWHILE_ROUND = 0.9  # of the error: a round that leaves more is the last
MARCH_SPARE_WORK = 0.7  # of its planned steps, for further rounds in all its windows together

# A tolerance: attempts with ever more work, each of which costs more than all before it.
TOLERANCE_MARGIN = 0.9  # is aimed for, since the check and the held-out points differ by a tenth
NEAR_MISS = 1.3  # times it: further rounds close such a gap, and a larger one takes capacity
INTEGRATOR_SHARE = 0.1  # of the tolerance: errors add up, and the integrator's is cheap to lower
EFFORT_ON_ERROR, LEAST_EFFORT_ON_ERROR = 0.45, 0.08  # powers: the usual one, and the least of use
EFFORT_ON_RATE = 0.4  # a power: a longer training ends better at a lower rate
LEAST_GROWTH, TRIAL_GROWTH, MOST_GROWTH = 2.0, 4.0, 32.0  # of the work, between two attempts
MOST_EFFORT, MOST_WORK = 128, 4  # half an hour to an hour; or this many times a larger one given
HOPELESS = 4  # times that: the rate is too uncertain to give up on less

LONG_RUN = 600  # seconds: a plan that takes longer says so first
