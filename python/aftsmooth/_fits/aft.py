"""The AFT fit that the settings ask for."""

from __future__ import annotations

from dataclasses import replace

from .._errors import InputError
from .._study.study import Study
from .settings import AFTSettings
from .smoothed import fit_smoothed
from .solution import Solution
from .unsmoothed import fit_unsmoothed
from .weibull import doubt_about_root, weibull_fit


def solve_aft(study: Study, settings: AFTSettings) -> Solution:
    fit = fit_unsmoothed if settings.smooth is False else fit_smoothed
    if not study.sample.has_entries:
        return fit(study, settings)
    if settings.estimator.is_least_squares:
        raise InputError(
            "Buckley-James does not apply to start-stop rows: it imputes whole lifetimes, and "
            "these rows hold only parts of them. Use a rank estimator."
        )
    weibull = weibull_fit(study.sample)

    def checked(own: AFTSettings) -> Solution:
        solution = fit(study, replace(own, guess=weibull.guess))
        trouble = solution.outcome.trouble or doubt_about_root(weibull, solution.theta)
        return replace(solution, outcome=solution.outcome._replace(trouble=trouble))

    first = checked(settings)
    if not first.outcome.trouble or settings.smooth is not True or settings.init is not None:
        return first
    # With few events the score is rough, and steps can stray. A fixed, wider blur evens it out.
    second = checked(replace(settings, smooth=study.to_user @ weibull.guess.cov @ study.to_user.T))
    return first if second.outcome.trouble else second
