"""The tuned numbers for noise, each with its reason. Sizes hold at `train.effort=1`."""

from hjdc.base.workers import chunks

# Steps over T. The first only carry the error of ψ along; the second leave one of their own.
STEPS, STOPPING_STEPS = 16, (64, 384)  # anywhere, and in a target
ENDLESS_STEPS = (48, 64)  # of the longest, that adapt or are fixed. `tail` does the rest
SETTLING = 2  # times T: without a discount, paths must come to rest
MOST_STEPS = 2000
HELD_RATE, MOST_SUBSTEPS = 0.25, 16  # e-foldings in a substep, under a held control
JACOBIAN_POINTS = 9
# Steps that adapt: e-foldings in one, and how much sooner a change of σ shortens it. Then, as
# shares of the longest: the first, which must not pass over an error at its start, and the least.
RATE_PER_STEP, NOISE_PACE, GROWTH = 0.6, 8, 3
FIRST_STEP, LEAST_STEP = 1 / 16, 1 / 128
SHOWN_FINENESS = 8  # of a rollout, whose plain cost has all of the steps' error
FARTHEST = 1e4  # widths: a path out there has blown up
DISCOUNTED = 4  # e-foldings, after which a path has little to add

MOST_COLUMNS, PROBES = 24, 4  # of σ; and the random sums of them, where there are more
SIBLINGS = (4, 16)  # shocks behind the mean of a short step, and of a sample time
DECIDING_SIBLINGS, JUDGING_SIBLINGS = 16, 128  # a fit averages the first over many points

# Each pass's share of the work. A label's noise falls with the error, so early ones may be rough.
SHARES, LATE_PASSES = (0.1, *[0.05] * 5, 0.06, 0.07, 0.08, 0.1, 0.12, 0.22), 3
EVALUATIONS = 2.5e7  # of ψ in all passes, in few dimensions
LEAST_PATHS, MOST_LABELS = 512, 2**18  # in a pass
PATH_LABELS, EARLY_NODES = 12, 6
AT_THE_START, EVEN_TIMES, FAR_STARTS = 0.2, 0.55, 0.25  # shares of the starts
SCOUTS, TAIL_PATHS = 1024, 512
SCOUTING_TILT, CHECKING_TILT = 6.0, 4.0  # see `Sampler`: two or three standard deviations
# First labels from the problem without noise: their starts, share of the work and onset. They are
# taken if the search beats so many scouts, or above this Péclet number.
GUIDED_STARTS, GUIDED_SHARE, GUIDED_ONSET = 4096, 0.3, 100
FEW_BEATEN, THIN_LAYERS = 0.02, 10

# The network. Its second and third derivatives make the labels' noise, so it is narrow and smooth.
WORK, WIDTH = (1.6, 4.0), 0.5  # of the usual, for a dense and for a local network; and the width
SHARPENING, PLAIN_STRETCH = 0.4, 0.6  # of its inputs, with and without labels for the gradient
RATES = (0.05, 0.4)  # of train.lr, for values alone and with gradients
CALM = 0.4  # times those and the sharpening, if the control sets the noise: the law needs ∇²ψ
VALUE_WEIGHT, WARM_RATE, FLOOR = 3.0, 0.5, 0.03
NOISIER = 9  # times the variance of the values, beyond which that of the gradients is evened out
LABELS_PER_ENTRY = 20  # of a quadratic that is fitted
HEAVY_TAIL, KNEE = 100, 5  # times the usual variation of u
TAME = 3  # mean deviations, beyond which a feature grows as a logarithm

# A pass's corrections. The largest of a value, in what 98% of them stay below: early, and late.
LARGEST_CORRECTION, SMALL_CORRECTION, MOST_KNEES = (3, 20), 0.3, 2
# The steepest, as a multiple of a quantile: of the first labels, and of later corrections. With a
# looser cut, the few paths that linger on a ridge teach more noise than a pass takes away.
FIRST_STEEPEST, STEEPEST = (3, 0.98), (1, 0.9)
PLAYING_DOWN = (0.3, 2)  # the least and the greatest factor on the plain coordinates, in one pass
CLEAR_GAIN, WAITING_SHARE = 2, 0.05  # in mean corrections; and of the labels in a target
BOLDNESS, LEAST_DAMPING = 1.7, 0.15  # the damping grows if over 1/1.7 of a change is borne out

POLICY_WIDTH, POLICY_DEPTH, POLICY_BATCH = 48, 4, 256
POLICY_STEPS, POLICY_POINTS = 12000, 3072  # in all passes; and in each


def coordinate_share(dim: int) -> float:
    """By which many coordinates are played down: of them a network would mostly learn noise."""
    return float(min(6 / dim, 1) ** 0.75)


def size_of_a_point(dim: int) -> float:
    """The work of one evaluation."""
    return 1 + dim / 12


def path_batches(n: int, dim: int) -> list[slice]:
    """At least two, for the threads. Their graphs must fit in memory."""
    return chunks(n, 1, min(max(n + 1, 1024) // 2, 4096, 2**16 // dim + 64))
