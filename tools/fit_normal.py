"""Derive the polynomial coefficients in src/aftcore/loops/normal.h."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import ndtr

CUT = 6.5
POWER = 16


def minimax(x: np.ndarray, target: np.ndarray, scale: np.ndarray, degree: int) -> Polynomial:
    """Minimise max |scale * (polynomial - target)| by Lawson's reweighting."""
    emphasis = np.ones_like(x)
    for _ in range(200):
        fit = Chebyshev.fit(x, target, degree, w=scale * np.sqrt(emphasis))
        emphasis *= np.abs(scale * (fit(x) - target)) + 1e-18
        emphasis /= emphasis.mean()
    return fit.convert(kind=Polynomial)


def main() -> None:
    z = np.linspace(0, CUT, 4001)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    root = minimax(z * z, density ** (1 / POWER), density ** (1 - 1 / POWER), 7)
    fitted_density = root(z * z) ** POWER
    mills = minimax(z, ndtr(-z) / fitted_density, fitted_density, 14)
    for name, polynomial in (("DENSITY_ROOT", root), ("MILLS_RATIO", mills)):
        print(name, ", ".join(f"{c:.17g}" for c in polynomial.coef))
    print("density error", np.abs(fitted_density - density).max())
    print("tail error", np.abs(fitted_density * mills(z) - ndtr(-z)).max())


if __name__ == "__main__":
    main()
