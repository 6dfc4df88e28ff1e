"""The independent units behind a sample: clusters, or else single rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._types import Floats, Indices, Labels
from .sample import Sample


@dataclass(frozen=True)
class Units:
    """One entry for each of the user's rows, in stratum order."""

    rows: Indices | None  # the sample row that each was merged into; None if none were
    weight: Floats  # sampling weight times count
    count: Floats | None
    cluster: Indices | None
    labels: Labels | None  # of the clusters
    is_sampled: bool  # whether sampling weights vary

    @property
    def n_units(self) -> int:
        return len(self.weight if self.labels is None else self.labels)

    @property
    def are_plain_rows(self) -> bool:
        return self.cluster is None and not self.is_sampled

    @property
    def sizes(self) -> Floats | None:
        """How many independent copies each unit stands for; None if one each."""
        return self.count if self.cluster is None else None

    def by_sample_row(self, values: Floats) -> Floats:
        return values if self.rows is None else np.bincount(self.rows, values).astype(float)

    @cached_property
    def square_weight(self) -> Floats:
        if self.count is None and not self.is_sampled:
            return self.by_sample_row(self.weight)
        return self.by_sample_row(self.weight**2 / (1 if self.count is None else self.count))

    def sums(self, terms: Floats, n_threads: int) -> Floats:
        """The weighted (p, n) terms summed within each unit."""
        unit = np.arange(self.n_units) if self.cluster is None else self.cluster
        return _core.cluster_sums(terms, self.rows, self.weight, unit, self.n_units, n_threads)

    def covariance(self, terms: Floats, n_threads: int) -> Floats:
        """The covariance of a weighted sum of the rows' influence terms."""
        return _core.unit_covariance(self, terms, n_threads)

    def weights_under(self, multipliers: Floats) -> Floats:
        """The sample's weights for each of the (m, n_units) sets of multipliers."""
        by_row = multipliers if self.cluster is None else multipliers.take(self.cluster, axis=1)
        weights = self.weight * by_row
        return weights if self.rows is None else np.array([*map(self.by_sample_row, weights)])

    def fingerprints(self, sample: Sample) -> Floats:
        """A number for each unit that depends on its data, not on its position or label."""
        mixture = sample.residuals(np.sin(1.0 + np.arange(len(sample.x)))) + math.e * sample.event
        return self.sums(np.arcsinh(mixture)[None] + np.pi, sample.n_threads)[0]
