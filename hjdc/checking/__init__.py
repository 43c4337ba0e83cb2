"""What a method answers with, and how that is checked. Training never sees any of the check."""

from hjdc.checking.accuracy import Accuracy, Coverage, Integration, PolicyAccuracy
from hjdc.checking.answer import Answer
from hjdc.checking.check import Check, Scoring
from hjdc.checking.finding import MORE_EFFORT, VISCOSITY, Finding
from hjdc.checking.fit import Fit
from hjdc.checking.hold import Hold
from hjdc.checking.law import Law
from hjdc.checking.norms import Table, as_table, errors_at, plain, pooled, ratio
from hjdc.checking.reference import Found, Reference
from hjdc.checking.scorer import TEST_SEED, Scored, Scorer
from hjdc.checking.shooting import ShootingReference
from hjdc.checking.truth import Truth
from hjdc.checking.views.control import SHOWN_STEPS, Excess, as_arrays, rests_at_origin
from hjdc.checking.views.cuts import PARTICLES, View, apart, arrows
from hjdc.checking.views.slices import (
    as_square,
    axes_of,
    grid_on,
    in_slices,
    outlines_on,
    paths_view,
)
