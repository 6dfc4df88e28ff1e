"""The lattice's sums against dense matrices of pairs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.special import ndtr

from aftsmooth._core import Lattice, PairTable, Points
from aftsmooth._families.rank.large.pairs import NESTED_BOXES, ONE_BOX
from cases import Case, assert_close, kernel_cases

SHARE = 0.7


def ramp(values, power):
    return np.maximum(values, 0) ** power / power


def half_width(variance, step):
    """Sharing among knots adds to the variance, and no box is under two steps long."""
    return np.sqrt(np.maximum(3 * variance - step**2 / 4, step**2))


def dense(case, step, layers):
    """K and G, each with a row for every event and a column for every point."""
    is_event = case.event > 0
    K, G = np.zeros((2, is_event.sum(), len(case.e)))
    for stretch, mass in layers:
        half = half_width(stretch * case.variance[is_event], step)
        for side in (-1, 1):
            below, part = np.divmod((case.e[is_event] + side * half) / step, 1)
            for knot, portion in ((below, 1 - part), (below + 1, part)):
                # An event's density rises at its lower knots, and falls at its upper ones.
                rise = (-side * mass * portion / (2 * half))[:, None]
                gap = case.e - step * knot[:, None]
                for own_stretch, own_mass in layers:
                    own = half_width(own_stretch * case.variance, step)
                    for matrix, power in ((K, 2), (G, 1)):
                        mean = (ramp(gap + own, power) - ramp(gap - own, power)) / (2 * own)
                        matrix += own_mass * rise * mean
    together = case.strata[is_event, None] == case.strata
    return K * together, G * together


def with_boxes(case, width):
    u2 = width**2 * (0.5 + np.cos(np.arange(len(case.e))) ** 2)
    h2 = case.h2 if case.h2.any() else None
    is_event = case.event > 0
    event_bounds = np.r_[0, np.cumsum(is_event)][case.bounds]
    of_events = None if h2 is None else h2[is_event]
    return Case(
        **vars(case),
        variance=SHARE * u2 + case.h2,
        points=Points(case.e, u2, h2, case.bounds),
        events=Points(case.e[is_event], u2[is_event], of_events, event_bounds),
    )


def large_case(n, p, n_strata):
    rng = np.random.default_rng(0)
    strata = np.sort(rng.integers(0, n_strata, n))
    return Case(
        x=rng.standard_normal((p, n)),
        e=rng.standard_normal(n),
        event=(rng.random(n) < 60 / n).astype(np.uint8),
        weight=rng.uniform(0.5, 2, n),
        h2=np.zeros(n),
        strata=strata,
        bounds=np.searchsorted(strata, np.arange(n_strata + 1)),
    )


def sums(case, step, layers, continues=None, n_threads=2):
    """K v and G v at the events, and then K' v and G' v at the points."""
    is_event, n_strata = case.event > 0, len(case.bounds) - 1
    lattice = Lattice(case.events, step, SHARE, layers, n_threads)
    down, up = (PairTable(lattice, 0, n_strata, len(case.x), way) for way in (False, True))
    down.add(case.points, 0, case.weight, case.x, continues=continues)
    up.add(case.events, 0, case.weight[is_event], case.x, rows=np.flatnonzero(is_event))
    return [down.read(case.events, 0, is_event.sum(), density=way) for way in (False, True)] + [
        up.read(case.points, 0, len(case.e), density=way, continues=continues)
        for way in (False, True)
    ]


def assert_dense(case, step, layers, continues=None):
    matrices, values = dense(case, step, layers), case.x * case.weight
    if continues is not None:
        matrices = [matrix - continues * np.roll(matrix, 1, axis=1) for matrix in matrices]
    expected = [values @ matrix.T for matrix in matrices]
    expected += [values[:, case.event > 0] @ matrix for matrix in matrices]
    for found, wanted in zip(sums(case, step, layers, continues), expected, strict=True):
        assert_close(found, wanted, 1e-7)


def some_continue(case):
    continues = (np.arange(len(case.e)) % 5 > 0).astype(np.uint8)
    continues[case.bounds[:-1]] = 0
    return continues


# Narrow boxes leave gaps in the lattice, so that a point must search for its knot.
@pytest.mark.parametrize("width", [0.01, 0.5])
@given(case=kernel_cases(), is_nested=st.booleans(), has_spells=st.booleans())
def test_sums_in_both_directions(build, width, case, is_nested, has_spells):
    case = with_boxes(case, width)
    layers = NESTED_BOXES if is_nested else ONE_BOX
    assert_dense(case, 0.4 * width, layers, some_continue(case) if has_spells else None)


@pytest.mark.parametrize(("p", "n_strata"), [(1, 1), (9, 1), (3, 40)])
def test_many_points_are_cut_into_parts(build, p, n_strata):
    case = with_boxes(large_case(20_000, p, n_strata), 0.1)
    continues = some_continue(case)
    assert_dense(case, 0.05, ONE_BOX, continues)
    alone, shared = (sums(case, 0.05, ONE_BOX, continues, n_threads) for n_threads in (1, 3))
    for one, other in zip(alone, shared, strict=True):
        assert_array_equal(one, other)


@pytest.mark.parametrize(("layers", "error"), [(ONE_BOX, 0.03), (NESTED_BOXES, 0.01)])
def test_boxes_come_near_the_normal_curve(layers, error):
    case = with_boxes(large_case(300, 1, 1), 0.3)
    is_event = case.event > 0
    table = PairTable(Lattice(case.events, 0.02, SHARE, layers, 1), 0, 1, 300, False)
    table.add(case.points, 0, np.ones(300), np.eye(300))
    spread = np.sqrt(case.variance[is_event] + case.variance[:, None])
    normal = ndtr((case.e[:, None] - case.e[is_event]) / spread)
    assert np.abs(table.read(case.events, 0, is_event.sum()) - normal).max() < error


def test_points_beyond_a_tables_strata_are_refused():
    case = with_boxes(large_case(300, 1, 2), 0.3)
    table = PairTable(Lattice(case.events, 0.1, SHARE, ONE_BOX, 1), 0, 1, 1, False)
    with pytest.raises(IndexError, match="strata"):
        table.add(case.points, 0, case.weight)
