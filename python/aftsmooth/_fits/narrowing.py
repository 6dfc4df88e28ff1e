"""Whether a sample is small enough to need narrow smoothing."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._estimators.base import Estimator
from .._linalg import inverse_root, length
from .._study.study import Study
from .._study.support import in_coefficients, lone_units
from .roots import SmoothedRoot, walk_on

_TOLERATED_SHIFT = 0.15  # standard errors, which costs a 95% interval 0.3% of its coverage
# The blur's variance r^2 stretches the coefficients in proportion, and its width r adds noise.
# These bound the two effects, in standard errors, over the designs of docs/validation.md.
_STRETCH, _NOISE = 1.5, 0.5


def shift_bound(study: Study, root: SmoothedRoot) -> float:
    """On how far narrowing can move the estimate. It costs no pass over the rows."""
    sample, cov = study.sample, root.linear.cov
    blur = 2 * max(len(cov) / sample.n_events, cov.trace())
    censored = 1 - sample.event_weight / sample.n_obs
    return _STRETCH * blur * censored * length(inverse_root(cov) @ root.theta) + _NOISE * math.sqrt(
        blur
    )


def shift(study: Study, estimator: Estimator, root: SmoothedRoot) -> float:
    """How far narrowing would move some coefficient, in standard errors, by one Newton step."""
    narrow = replace(root.smoothing, is_narrow=True, plan=None)
    score = walk_on(study.sample, estimator, narrow)(root.theta, narrow.matrix).score
    to_user, lone = study.to_user, lone_units(study)
    if lone is not None:  # their standard errors mean nothing
        to_user = to_user[~in_coefficients(lone.directions, to_user).any(axis=0)]
    se = np.sqrt(np.einsum("ij,jk,ik->i", to_user, root.linear.cov, to_user))
    return float((np.abs(to_user @ np.linalg.solve(root.linear.slope, score)) / se).max(initial=0))


def needs_narrowing(study: Study, estimator: Estimator, root: SmoothedRoot) -> bool:
    """Given the papers' root."""
    if not root.is_usable:
        return True
    return (
        shift_bound(study, root) > _TOLERATED_SHIFT
        and shift(study, estimator, root) > _TOLERATED_SHIFT
    )
