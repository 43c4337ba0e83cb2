"""What every method builds on: the settings, the survey, the plan and the rounds of training."""

from hjdc.solving.forecast import (
    Cost,
    announce,
    evaluation_seconds,
    expected_work,
    integration_seconds,
    timed,
    training_seconds,
)
from hjdc.solving.locality import LEAST_LOCAL_DIRECTIONS, Locality, against_local, find_locality
from hjdc.solving.method import Crossing, Group, Method, Part, Restart
from hjdc.solving.plan import Plan
from hjdc.solving.refusals import accepted, require_memory
from hjdc.solving.rounds import fit_all
from hjdc.solving.settings import Count, Natural, Real, Section, Settings, settings_from_keywords
from hjdc.solving.sizing import Demand, most_points, sized
from hjdc.solving.starts import FARTHEST_UPSTREAM, UPSTREAM_SHARE, Starts
from hjdc.solving.survey import Survey, corner_warnings, pilot_particles, pulse_edges
from hjdc.solving.tuning import (
    BRIEF_EFFORT,
    EXACT_PARTICLES,
    EXACT_TIGHTENING,
    FEWER_ROUNDS,
    HELD_OUT,
    KINK_DIRECTIONS,
    KINK_GOAL,
    LEAST_EFFORT_ON_POINTS,
    LEAST_WINDOW_POINTS,
    MOST_EFFORT_ON_POINTS,
    MOST_LOST,
    MOST_PARTICLES,
    PULSE_SHARE,
    ROLLOUT_SHARE,
    ROUNDS,
    SPARE_WORK,
    STRAYS,
    SURVEY_TANGENTS,
    TANGENT_STEPS,
    USUAL_DIRECTIONS,
    VALUE_WEIGHT,
    WINDOW_GROWTH,
)
from hjdc.solving.windows import (
    Stepper,
    local_window,
    next_window,
    part_of,
    split,
    support_of,
    units_in,
)
