"""Errors, residuals and known answers, as plain data. Training never sees any of it."""

from hjdc.evaluation.check import Check, Scoring, check
from hjdc.evaluation.evaluate import Evaluation, evaluate, figure_data
from hjdc.evaluation.fit import Fit
from hjdc.evaluation.optimal_paths import AgainstOptimalPaths
from hjdc.evaluation.particles import Particles
from hjdc.evaluation.points import TEST_SEED, TestPoints, UnderNoise
from hjdc.evaluation.scorer import Scorer
from hjdc.evaluation.trends import trends
