"""The tuned numbers that several methods share, each with its reason."""

BRIEF_EFFORT = 0.05  # below it, the survey and the check would outlast the training, and are cut
TANGENT_STEPS = 32  # at least: a caustic's time is then right to about a thousandth of T
SURVEY_TANGENTS = 2**16  # particles times d², since following a particle's tangents costs that
PULSE_SHARE = 1 / 32  # of T: where H changes faster than this, that stretch gets its own window
EXACT_TIGHTENING = 0.15  # of integrator.tolerance, where the integrator is the only error
EXACT_PARTICLES = 16  # per dimension: they fix a quadratic with room to spare
MOST_PARTICLES = 2**16  # more are not all seen in one round
LEAST_EFFORT_ON_POINTS, MOST_EFFORT_ON_POINTS = 0.25, 4  # memory bounds the latter
WINDOW_GROWTH = 2.0  # e-foldings or radians of the flow in a window: paths back stay well-behaved
LEAST_WINDOW_POINTS = 2048
HELD_OUT = 256  # points in each window of a method that goes from window to window
STRAYS = 2  # of them may have found another sheet, which no training can mend
VALUE_WEIGHT = {"mean": 1.0, "viscosity": 3.0}  # the next window's least action is chosen by value
MOST_LOST = 0.5  # the share of rollouts that may be lost: beyond it there is no answer to give
KINK_DIRECTIONS = 3  # at least, for a viscosity solution: its kinks need the wider network
ROLLOUT_SHARE = 0.17  # of a local network's points, where each takes a rollout
KINK_COST = 1.4  # times a step without kink outputs
USUAL_DIRECTIONS = 10  # beyond them, the work and the reachable error grow
KINK_GOAL = 5e-2  # for the held-out error, where u has kinks: they stay blurred
ROUNDS, FEWER_ROUNDS = 3, 2  # towards a caustic, or at a high effort, a third does not repay
SPARE_WORK = 0.7  # of the planned steps, for further rounds in all windows together
