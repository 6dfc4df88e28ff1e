"""The small-sample correction of intervals, as it applies to any variance method's answer."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg import is_positive_definite
from .._types import Floats
from .covariance import Covariance
from .leverage import Leverages

_Z = 1.959964  # of a 95% interval


class Correction(NamedTuple):
    leverages: Leverages
    plain: Floats  # the default sandwich
    corrected: Floats
    df: Floats  # of each of the user's coefficients
    most_df: float  # of any contrast

    def widening(self, to_user: Floats) -> Floats:
        """Of each 95% interval. Two terms of Fisher's series for t are enough to decide by."""
        plain, corrected = (
            np.einsum("ij,jk,ik->i", to_user, c, to_user) for c in (self.plain, self.corrected)
        )
        df = self.df
        return np.sqrt(corrected / plain) * (1 + (_Z**2 + 1) / (4 * df) + 1.44 / df**2)

    def applied_to(self, covariance: Covariance, theta: Floats) -> Covariance:
        """Any method's answer is stretched by the map that corrects the default sandwich."""
        if covariance.cov is self.plain:
            return replace(covariance, cov=self.corrected, df=self.df, most_df=self.most_df)
        stretch, draws, jackknife = self._stretch(), covariance.draws, covariance.jackknife
        if draws is not None and covariance.is_distribution:
            centre = theta if covariance.estimate is None else covariance.estimate
            draws = centre + (draws - centre) @ stretch.T
        return replace(
            covariance, cov=stretch @ covariance.cov @ stretch.T, df=self.df, draws=draws,
            most_df=self.most_df,
            jackknife=None if jackknife is None else stretch @ jackknife @ stretch.T,
        )  # fmt: skip

    def _stretch(self) -> Floats:
        """The M with M plain M' = corrected that does not depend on the coordinates."""
        if not is_positive_definite(self.plain):
            return np.eye(len(self.plain))
        root = np.linalg.cholesky(self.plain)
        inverse = np.linalg.inv(root)
        values, axes = np.linalg.eigh(inverse @ self.corrected @ inverse.T)
        return root @ (axes * np.sqrt(np.maximum(values, 0.0))) @ axes.T @ inverse
