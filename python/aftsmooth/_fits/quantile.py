"""Quantile regression: the exact minimiser, reached through the smoothed loss."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._scores import quantile
from .._solvers.losses import QuantileLoss
from .._solvers.newton_steps import Guess, Precision, Problem, solve
from .._solvers.piecewise import Minimum, minimise
from .._study.sample import Sample
from .._study.study import Study
from .._types import Floats
from .solution import Outcome, Smoothing, Solution
from .start import least_squares_start

_ROUGH, _FOR_THE_SANDWICH = Precision(100, 0.1), Precision(100, 1e-3)
_BOX = 4  # times n^-1/4 standard errors, which is how far smoothing moves a quantile's estimate


def with_intercept(study: Study) -> Study:
    sample = study.sample
    return replace(study, sample=replace(sample, x=np.vstack([np.ones(len(sample.y)), sample.x])))


def fit_check_loss(study: Study, tau: float, small_sample: bool | str) -> Solution:
    """The study's first column is the intercept."""
    sample, guess = study.sample, _first_guess(study.sample, tau)
    problem = Problem(quantile.SmoothedQuantileScore(sample, tau, study.units), sample.n_events)
    rough = solve(problem, _ROUGH, guess, guess.cov, adapt=False)
    problem = problem._replace(wants_cov=True)
    root = solve(problem, _FOR_THE_SANDWICH, Guess(rough.theta, guess.cov), guess.cov, adapt=True)
    linear = root.linear
    found = exact_minimiser(
        sample, tau, Guess((rough if linear.trouble else root).theta, guess.cov)
    )
    n_iter = rough.linear.n_iter + linear.n_iter + found.n_boxes
    # The exact fit passes through p rows, and a slope taken there is too steep.
    slope_theta = found.theta if linear.trouble else root.theta
    return Solution(
        found.theta.copy(), Outcome("exact minimiser", n_iter, found.trouble), False,
        Smoothing(root.smoothing), linear.score_cov, linear, root.v_theta, slope_theta,
        small_sample,
    )  # fmt: skip


def _first_guess(sample: Sample, tau: float) -> Guess:
    slopes, cov = np.zeros(0), np.eye(1) / sample.n_obs
    if len(sample.x) > 1:
        slopes, cov = least_squares_start(replace(sample, x=sample.x[1:]))
    level = np.quantile(sample.y - slopes @ sample.x[1:], tau)
    return Guess(np.r_[level, slopes], np.eye(len(sample.x)) * cov[0, 0])


def exact_minimiser(
    sample: Sample, tau: float, guess: Guess, target: Floats | float = 0.0
) -> Minimum:
    radius = _BOX * math.sqrt(guess.cov.trace() / len(guess.cov)) * len(sample.y) ** -0.25
    return minimise(QuantileLoss(sample, tau), guess.theta, radius, target)
