"""What the AFT and quantile models share: a study, a smoothed score and a classical one."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _core
from .._data.sample import Sample
from .._data.study import Study
from .._data.tally import centre_and_spread
from .._errors import InputError
from .._solvers.covariance import Linearisation, inverse_root, iterate_covariance
from .._solvers.newton import Newton, Point, Root
from .._types import Floats
from .._variance.function import EstimatingFunction, Resampling
from .._variance.method import is_positive_definite


class Smoothed(Point, Protocol):
    def influence(self) -> Floats: ...


class Outcome(NamedTuple):
    """How the point estimate was found."""

    method: str
    n_iter: int
    trouble: str | None


def least_squares_start(sample: Sample) -> tuple[Floats, Floats]:
    """A rough estimate and covariance, which no outlier in the response or in x can rule."""
    x, y, weight = sample.x, sample.y.clip(-4, 4), sample.weight
    identity, limit, heavy = np.eye(len(x)), 25.0 * len(x), np.zeros(0, np.intp)
    if sample.n_obs > 4 * limit:
        leverage = sample.leverage()
        heavy = np.flatnonzero(leverage > limit)
    if len(heavy):
        weight = weight.copy()
        weight[heavy] *= (limit / leverage[heavy]) ** 2
    weighted = weight * y
    sums, totals = (np.add.reduceat(v, sample.bounds[:-1]) for v in (weighted, weight))
    total, moment = totals.sum(), sample.total(x, weighted)
    theta = moment / total
    if len(heavy):  # x is no longer centred and white under these weights
        x_sums = _core.stratum_sums(x, weight, sample.bounds, sample.n_threads)
        moment -= x_sums @ (sums / totals)
        spread = sample.cross(x, x, weight) - sample.cross(x_sums, x_sums, 1 / totals)
        theta = np.linalg.solve(spread + 1e-9 * total * identity, moment)
    squares = sample.total(y[None], weighted)[0] - (sums**2 / totals).sum() - theta @ moment
    # Under heavy censoring the observed times say little of the errors' spread.
    least = 1.0 if 4 * sample.n_events < sample.n_obs else 1e-4
    return theta, identity * (max(squares / total, least) / sample.n_events)


class Regression(EstimatingFunction):
    """Subclasses fit themselves when they are built, and do not change afterwards."""

    study: Study
    outcome: Outcome
    is_smoothed: bool
    adapts = True  # whether the smoothing matrix follows the covariance
    _root: Root  # the smoothed fit: the estimate itself, or a step on the way to it
    _pilot: Linearisation | None = None
    _v_theta: Floats | None = None  # where the pilot's V was taken, if not at theta
    _terms: Floats | None = None

    @abstractmethod
    def smoothed_score(self, sample: Sample) -> Callable[[Floats, Floats | None], Any]:
        """A function of theta and the smoothing matrix that returns a `Smoothed`."""

    @abstractmethod
    def classical_refit(self, sample: Sample, start: Floats, target: Floats) -> Floats | None: ...

    @property
    def sample(self) -> Sample:
        return self.study.sample

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_terms"}

    def newton(self, sample: Sample, max_iter: int, tol: float) -> Newton[Any]:
        return Newton(self.smoothed_score(sample), sample.n_events, max_iter, tol)

    def score_cov_at(self, point: Smoothed) -> Floats:
        return self.study.units.covariance(point.influence(), self.sample.n_threads)

    def use_sandwich_of(self, root: Root) -> None:
        """Make a smoothed root's sandwich the default one."""
        self._root, self._pilot, self._v_theta = root, root.linear, root.v_theta

    def influence_terms(self) -> Floats:
        """The (p, n) terms behind the default V."""
        if self._terms is None:
            at = self.theta if self._v_theta is None else self._v_theta
            self._terms = self.smoothed_score(self.sample)(at, self._root.smoothing).influence()
        return self._terms

    def score_norm(self) -> float:
        """The length of the standardised score at the estimate."""
        score_cov = self._root.linear.score_cov
        if not is_positive_definite(score_cov):
            return math.nan
        return math.hypot(*(inverse_root(score_cov) @ self.score_at_estimate()))

    def score_at_estimate(self) -> Floats:
        return self.scores(self.theta[None])[0]

    def pilot(self) -> Linearisation:
        if self._pilot is None:
            self._pilot = self._sandwich(None)
        return self._pilot

    def sandwich(self, score_cov: Floats) -> Linearisation:
        return self._sandwich(score_cov)

    def _sandwich(self, score_cov: Floats | None) -> Linearisation:
        smoothed, smoothing = self.smoothed_score(self.sample), self._root.smoothing
        first = smoothed(self.slope_point, smoothing)
        if score_cov is None:
            score_cov = self.score_cov_at(first)
        if not self.adapts or smoothing is None:
            return iterate_covariance(lambda _: first.slope, score_cov, np.eye(len(score_cov)), 1)

        def slope_under(cov: Floats) -> Floats:
            return (first if cov is smoothing else smoothed(self.slope_point, cov)).slope

        return iterate_covariance(slope_under, score_cov, smoothing)

    def is_implausibly_precise(self, cov: Floats) -> bool:
        """Whether some standard error is far below what the residuals' spread allows."""
        if not np.isfinite(cov).all():
            return False
        smallest = math.sqrt(max(np.linalg.eigvalsh(cov)[0], 0.0) * self.sample.n_obs)
        share = 0.3 if self.study.has_heavy_ties and self.sample.h2 is None else 0.01
        if smallest > share:  # the residuals spread no wider than the response
            return False
        spread = centre_and_spread(np.sort(self.sample.residuals(self.theta)))[1]
        return smallest < share * spread or smallest < 1e-5

    def require_independent_rows(self, kind: str) -> None:
        units = self.study.units
        has_clusters = units.cluster is not None and units.n_units < self.sample.n_obs
        if has_clusters or units.is_sampled:
            reason = "clusters" if has_clusters else "sampling weights"
            raise InputError(
                f"score_cov={kind!r} assumes independent, equally weighted rows, and this fit has "
                f"{reason}. Use score_cov='influence' or 'bootstrap'."
            )

    def resampling(self) -> Resampling:
        units = self.study.units
        return Resampling(units.fingerprints(self.sample), units.sizes, len(units.weight))

    def refit(
        self, multipliers: Floats | None, target: Floats, smooth: bool | None
    ) -> Floats | None:
        sample, linear, expected = self.sample, self.pilot(), np.zeros(len(target))
        if multipliers is not None:
            weight = self.study.units.weights_under(multipliers[None])[0]
            expected = sample.total(self.influence_terms(), weight - sample.weight)
            if not (weight * sample.event).any():
                return None
            sample = sample.reweighted(weight)
            if len(sample.y) < len(weight) and not self.is_identified(sample):
                return None
        start = self.theta + np.linalg.solve(linear.slope, target - expected)
        smooth = self.is_smoothed if smooth is None else smooth
        if not smooth and (found := self.classical_refit(sample, start, target)) is not None:
            return found
        # Newton's error is about the step squared over sqrt(events), in standard errors.
        tol = min(0.3, 0.04 * sample.n_events**0.25)
        newton = self.newton(sample, 30, tol)
        newton.target = target
        root = newton.solve(start, linear.cov, self._root.smoothing, adapt=False)
        if root.linear.trouble:
            return None
        # A second try at the classical root starts from the smoothed one.
        return root.theta if smooth else self.classical_refit(sample, root.theta, target)

    @abstractmethod
    def is_identified(self, sample: Sample) -> bool:
        """Whether a resample still determines every coefficient."""
