"""Derive the coefficients in src/aftcore/loops/normal.h."""

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander
from scipy.special import ndtr

# The cut-off, the density's root, and the degrees of that root and of Mills' ratio.
PRECISIONS = {"double": (6.5, 32, 5, (3, 4)), "single": (5.0, 8, 5, (2, 3))}


def minimax(
    x: np.ndarray, target: np.ndarray, scale: np.ndarray, degree: int, degree_below: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """P and Q that minimise max |scale * (P / Q - target)|, by Lawson's reweighting."""
    emphasis, below = np.ones_like(x), np.ones(1)
    design = np.hstack(
        [polyvander(x, degree), -target[:, None] * polyvander(x, degree_below)[:, 1:]]
    )
    for _ in range(200):
        weight = scale * np.sqrt(emphasis) / polyval(x, below)
        sizes = np.linalg.norm(design * weight[:, None], axis=0)
        solution = np.linalg.lstsq(design * weight[:, None] / sizes, target * weight)[0] / sizes
        above, below = solution[: degree + 1], np.r_[1.0, solution[degree + 1 :]]
        emphasis *= np.abs(scale * (polyval(x, above) / polyval(x, below) - target)) + 1e-18
        emphasis /= emphasis.mean()
    return above, below


def show(cut: float, power: int, degree: int, mills: tuple[int, int]) -> None:
    z = np.linspace(0, cut, 4001)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    root, _ = minimax(z * z, density ** (1 / power), density ** (1 - 1 / power), degree)
    fitted = polyval(z * z, root) ** power
    above, below = minimax(z, ndtr(-z) / fitted, fitted, *mills)
    for name, values in {"DENSITY_ROOT": root, "MILLS_ABOVE": above, "MILLS_BELOW": below}.items():
        print(name, ", ".join(f"{c:.17g}" for c in values))
    print("density error", np.abs(fitted - density).max())
    print("tail error", np.abs(fitted * polyval(z, above) / polyval(z, below) - ndtr(-z)).max())


def main() -> None:
    for name, settings in PRECISIONS.items():
        print(name)
        show(*settings)


if __name__ == "__main__":
    main()
