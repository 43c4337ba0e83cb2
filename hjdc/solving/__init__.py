"""`solve`, and what a method in `methods/` builds on: the survey, the plan and the rounds."""

from hjdc.solving.method import Method, WindowTooLong
from hjdc.solving.settings import Count, Natural, Real, Section, Settings
from hjdc.solving.starts import FARTHEST_UPSTREAM, UPSTREAM_SHARE, Starts
from hjdc.solving.survey import Survey
from hjdc.solving.tuning import HELD_OUT, MOST_LOST
