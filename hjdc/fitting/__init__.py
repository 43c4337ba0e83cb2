"""A network and labelled points in, a fitted network out. Knows no problem and no method."""

from hjdc.fitting.data import Slice
from hjdc.fitting.losses import Regression
from hjdc.fitting.monitor import Monitor
from hjdc.fitting.scaling import Units
from hjdc.fitting.sparse import levelled
from hjdc.fitting.training import NewtonTraining, Training
from hjdc.fitting.vectors import Vectors, fit_vectors
from hjdc.fitting.warm_start import anchored, rescaled
