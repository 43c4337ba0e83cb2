"""A network and labelled points in, a fitted network out. Knows no problem and no method."""

from hjdc.fitting.data import Slice, TrainingSet, quadratic_part
from hjdc.fitting.level import levelled
from hjdc.fitting.loop import Stage, held_out_error, train
from hjdc.fitting.losses import Regression, SquaresOrDistance, bregman
from hjdc.fitting.monitor import Monitor
from hjdc.fitting.optimizer import Optimizer
from hjdc.fitting.scaling import Units, choose_units, following_frame
from hjdc.fitting.sparse import local_frame, local_units, refitted
from hjdc.fitting.training import Training
from hjdc.fitting.vectors import Vectors, fit_vectors
from hjdc.fitting.warm_start import anchored, continued_network, rescaled, standing_frame
