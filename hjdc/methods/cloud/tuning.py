"""This method's tuned numbers, each with its reason. Sizes hold at `train.effort=1`."""

from typing import NamedTuple

SURVEY_TOLERANCE = 1e-9  # exact, beside any tolerance that a run may ask for
SURVEY_PARTICLES = 1024  # at most: the earliest caustic among more hardly moves
SURVEY_NUMBERS = 2**20  # nodes times particles times d
SURVEY_NODES = 16  # to begin with; they double until they interpolate the motion
# How well half the nodes must predict the others, and the most nodes. A quadratic can use all the
# accuracy that there is, and needs few particles; a network can use four digits.
EXACT_NODES, FITTED_NODES = (1e-7, 4096), (1e-4, 256)
PULSE_NODES = 1024  # at most, to give a network a few nodes within H's quickest change
SAFE_SHARE = 0.85  # of the caustic time: up to it, ∇²u stays moderate
NODES_PER_WINDOW = 4  # the fewest that show a curve in time
NODES_PER_NETWORK = 128  # a motion that needs more nodes than this is worth a further window
MOST_EXTRA_WINDOWS = 3  # the windows share the work, so more of them leave each too little
LEAST_PARTICLES = 256
# At most: points stored, their coordinates (2 GB), and steps of one coordinate (seconds of work).
POINTS, NUMBERS, MOVES = 2**21, 2**26, 2**28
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
# which no particle's does.
SMOOTH_FLOOR, FOLDED_FLOOR = 0.01, 0.3
# Nearly every point has some coordinate far out in a tail, and most of its error is there. So the
# particles from a normal density start up to this share further out.
TAILS = 0.4
USUAL_TERMS = 16  # with more, fewer points are held out
GOAL = 8e-4  # for the held-out error: three digits, with a margin for the times between the nodes
MOST_STEPS = 8192  # of the integrator over [0, T]; beyond them a run says that they limit it

# A cloud that folds.
SMOOTH_TIMES = 16  # intervals in a window before the caustic: enough to see ∇u steepen
OWN_WORK = (0.7, 1.5)  # times the usual, before and past it, where there is no mesh
FULL_SHARE, LEAST_WORK = 0.3, 0.2  # with less of [0, T] past it, that work falls, down to this
FOLDED_TIMES = 32  # intervals in one past it, with no mesh: between fewer, a moving jump is lost
CROWDING = 1.5  # a power: with so few labels, more must lie where the folds are new
# The mean by Newton's method: its work, in steps of one coordinate (a minute of one core); how
# many labels beat the particles' own momenta, and are enough; and the share of sheets to be found.
SHEET_WORK, LEAST_SHEET_LABELS, MOST_SHEET_LABELS, LEAST_FOUND = 4e9, 2**14, 2**17, 0.9
SHEET_SHARPENING, SHEET_RATE = 1.5, 0.5  # as below, if that mean is a gradient


class MeanSizes(NamedTuple):
    """Where a mesh gives the mean over the sheets."""

    work: tuple[float, float]  # as OWN_WORK
    times: int  # intervals in a window, and points at each: a jump must find no room between them
    points: int
    lattice: int  # cells on an axis of the mesh, and of the Poisson solve: half of the fit's error
    cells: int
    sharpening: float  # of the network's inputs, for the jumps
    gain: float  # of its hidden layers, likewise
    rate: float  # of train.lr, which must fall as the inputs are stretched


MEAN_SIZES = {  # by the number of directions in which the mean varies
    1: MeanSizes((0.8, 2.8), 56, 24_000, 2**14, 2048, 6.0, 4.0, 0.1),
    2: MeanSizes((2.0, 2.1), 18, 2**15, 320, 160, 3.0, 2.4, 0.2),
}
SMOOTH_SHARPENING, SMOOTH_RATE = 2.0, 0.4  # the same for their windows before the caustic
MEAN_DEPTH, MEAN_KINKS = 7, 47  # with the value, the outputs fill the kernels' vectors
MEAN_ROUNDING = -3.0  # the start of each kink's log δ: exact labels let it be sharp
TAIL_POWER = 0.75  # of ρ₀, gives the points: a rare fold takes as many to locate as a common one
EARLY_SHARES = (0.42, 0.12)  # of the time past the caustic: windows end there
EFFORT_ON_MESH, LEAST_MESH_EFFORT, MOST_MESH_EFFORT = 0.35, 0.01, 8  # a power; memory bounds it
USUAL_STEPS = 10_000  # given ones that count as an effort of 1
POISSON_SHARE, SHEET_SHARE = 0.3, 1.0  # of the training's time, is about that of these labels
# Of the quadratic in the other coordinates. No network corrects it, and it may pass a focus.
REST_TOLERANCE = 1e-7
