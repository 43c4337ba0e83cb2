"""The tuned numbers for noise, each with its reason. Sizes hold at `train.effort=1`."""

from hjdc.base.workers import chunks

# Steps over T. The first only carry the error of ψ along; the second leave one of their own.
STEPS, STOPPING_STEPS = 16, 64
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
LEAST_WEIGHT = 0.01  # of a path that has probably stopped, or is much discounted

MOST_COLUMNS, PROBES = 24, 4  # of σ; and the random sums of them, where there are more
SIBLINGS = (4, 16)  # shocks behind the mean of a short step, and of a sample time
DECIDING_SIBLINGS, JUDGING_SIBLINGS = 16, 128  # a fit averages the first over many points

# Each pass's share of the work. A label's noise falls with the error, so early ones may be rough.
SHARES = (*[0.045] * 6, 0.06, 0.07, 0.08, 0.1, 0.14, 0.28)
EVALUATIONS = 2.5e7  # of ψ in all passes, in few dimensions
NOF, BAL, MOST_KNEES, GUIDED_ONSET, GUIDED_SHARE = False, 3, 2, 100, 0.3
LEAST_PATHS, MOST_LABELS = 512, 2**18  # in a pass
MEAN, SHARP = True, 0.4
WORK, WIDTH = (1.6, 4.0), 0.5  # of the usual, for a dense and for a local network; and the width
VALUE_WEIGHT, WARM_RATE, FLOOR = 3.0, 0.5, 0.03
PATH_LABELS, EARLY_NODES = 12, 6
AT_THE_START, EVEN_TIMES = 0.2, 0.55  # shares of the starts
SCOUTS, FAR_STARTS, TAIL_PATHS = 1024, 0.25, 512
SCOUTING_TILT, CHECKING_TILT = 6.0, 4.0  # see `Sampler`: two or three standard deviations
LARGEST_CORRECTION = (3, 20)  # see `tamed`; the second is for values in the last passes
HEAVY_TAIL, KNEE = 100, 4  # times the usual variation of u
TAME = 3  # mean deviations, beyond which a feature grows as a logarithm
JUMP_UNIT = 10  # times the usual unit of a gradient's mismatch, where the problem jumps
GUIDED_STARTS, FEW_BEATEN = 4096, 0.02
THIN_LAYERS = 10  # a Péclet number, above which a network needs kink outputs

POLICY_WIDTH, POLICY_DEPTH, POLICY_BATCH = 48, 4, 256
POLICY_STEPS, POLICY_POINTS = 12000, 3072  # in all passes; and in each


def size_of_a_point(dim: int) -> float:
    """The work of one evaluation."""
    return 1 + dim / 12


def path_batches(n: int, dim: int) -> list[slice]:
    """At least two, for the threads. Their graphs must fit in memory."""
    return chunks(n, 1, min(max(n + 1, 1024) // 2, 4096, 2**16 // dim + 64))
