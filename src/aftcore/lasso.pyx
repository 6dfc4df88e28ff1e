"""The rounded Gehan loss under an elastic net, minimised over some of the columns.

Each quasi-Newton step stays in one orthant, and a coefficient that would leave it stops at zero.
"""

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs, sqrt
from libc.stddef cimport ptrdiff_t
from libc.string cimport memcpy, memset

from .quasi_newton cimport History, fill_direction, remember, take_history
from .huberized cimport HuberizedLoss
from .runtime cimport BLOCK_ROWS, SORTING_WORK, check_signals, loops, threads_for
from .scratch cimport Mark, Scratch
from .small cimport array_of, dot
from .views cimport Matrix, matrix_of

import numpy as np

cdef enum:
    COLUMNS_AT_ONCE = 8  # streams of memory that the processor can follow
    MOST_TRIALS = 40  # along one direction
    WORK_BETWEEN_CHECKS = 50000000  # for Ctrl-C
cdef double ENOUGH_DECREASE = 1e-4  # of what the gradient promises
cdef double LEAST_CUT = 0.5, MOST_CUT = 0.1  # of a step that went too far
cdef double STRAIGHT = 0.9, GROWTH = 4  # a step that leaves this much of the slope was too short


cdef struct Point:
    double *coef
    double *gradient  # of the loss and the squares
    double value


@cython.final
cdef class Lasso:
    """After `solve`, the attributes describe the point that it ended on."""

    cdef Scratch memory
    cdef object owners
    cdef Matrix x
    cdef const double *y
    cdef HuberizedLoss loss
    cdef int n_threads
    cdef double *e
    cdef double *slope
    cdef double scale, work
    # The problem in hand.
    cdef Py_ssize_t size
    cdef const Py_ssize_t *columns
    cdef const double *l1
    cdef const double *l2
    cdef double h
    cdef Py_ssize_t *nonzero
    cdef double *negated
    cdef readonly Py_ssize_t n_evaluations
    cdef readonly double objective  # without rounding

    def __init__(self, const double[:, ::1] x, const double[::1] y, HuberizedLoss loss,
                 int n_threads):
        self.memory, self.owners, self.loss, self.n_threads = Scratch(), (x, y), loss, n_threads
        self.x, self.y, self.scale = matrix_of(x), &y[0], 1.0
        self.e, self.slope = self.memory.doubles(y.shape[0]), self.memory.doubles(y.shape[0])

    cdef void fill_residuals(self, const double *coef) noexcept nogil:
        cdef Py_ssize_t n = self.loss.rows.n, count = 0, k, block
        for k in range(self.size):
            self.nonzero[count], self.negated[count] = self.columns[k], -coef[k]
            count += coef[k] != 0
        cdef int n_threads = threads_for(n * count / 16 if n > BLOCK_ROWS else 0, self.n_threads)
        for block in prange(0, n, BLOCK_ROWS, num_threads=n_threads, schedule="static",
                            use_threads_if=n_threads > 1):
            self.fill_block(block, min(<Py_ssize_t> BLOCK_ROWS, n - block), count)

    cdef void fill_block(self, Py_ssize_t first, Py_ssize_t n, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k = 0
        memcpy(self.e + first, self.y + first, n * sizeof(double))
        while k < count:
            loops.combine_picked(self.e + first, self.negated + k, self.x.data + first,
                                 self.x.stride, <ptrdiff_t*> self.nonzero + k,
                                 min(<Py_ssize_t> COLUMNS_AT_ONCE, count - k), n, self.e + first)
            k += COLUMNS_AT_ONCE

    cdef void fill_pull(self, const Py_ssize_t *columns, Py_ssize_t count,
                        double *out) noexcept nogil:
        """Minus the loss's gradient in these columns."""
        cdef Py_ssize_t n = self.loss.rows.n, k
        cdef int n_threads = threads_for(n * count / 16, self.n_threads)
        memset(out, 0, count * sizeof(double))
        for k in prange(0, count, COLUMNS_AT_ONCE, num_threads=n_threads, schedule="static",
                        use_threads_if=n_threads > 1):
            loops.add_picked_dots(self.slope, self.x.data, self.x.stride, <ptrdiff_t*> columns + k,
                                  min(<Py_ssize_t> COLUMNS_AT_ONCE, count - k), n, out + k)

    cdef int evaluate(self, Point *point) except -1 nogil:
        cdef Py_ssize_t k
        cdef double penalty = 0, coef
        self.fill_residuals(point.coef)
        point.value = self.loss.evaluate(self.e, self.h, self.slope)
        self.fill_pull(self.columns, self.size, point.gradient)
        for k in range(self.size):
            coef = point.coef[k]
            penalty += self.l1[k] * fabs(coef) + self.l2[k] * coef * coef / 2
            point.gradient[k] = self.l2[k] * coef - point.gradient[k]
        point.value += penalty
        self.objective = self.loss.exact + penalty
        self.n_evaluations += 1
        self.work += self.loss.rows.n * (self.size + SORTING_WORK)
        if self.work > WORK_BETWEEN_CHECKS:
            self.work = 0
            check_signals()
        return 0

    cdef void fill_steepest(self, Point point, double *steepest, double *sign,
                            double *is_free) noexcept nogil:
        """The shortest subgradient, and the orthant that a step against it stays in."""
        cdef Py_ssize_t k
        cdef double side
        for k in range(self.size):
            side = point.coef[k] if point.coef[k] != 0 else -point.gradient[k]
            sign[k] = 1 if side > 0 else -1
            is_free[k] = point.coef[k] != 0 or fabs(point.gradient[k]) > self.l1[k]
            steepest[k] = is_free[k] * (point.gradient[k] + sign[k] * self.l1[k])

    cdef int search(self, Point start, const double *direction, const double *steepest,
                    const double *sign, Point *trial) except -1 nogil:
        """Returns whether it found a lower point."""
        cdef Py_ssize_t k, _
        cdef double length = 1, moved, before, after, lowest = INFINITY
        cdef bint may_grow = True
        for _ in range(MOST_TRIALS):
            for k in range(self.size):
                moved = start.coef[k] + length * direction[k]
                trial.coef[k] = moved if moved * sign[k] > 0 or self.l1[k] == 0 else 0
            self.evaluate(trial)
            before = after = 0
            for k in range(self.size):
                moved = trial.coef[k] - start.coef[k]
                before += moved * steepest[k]
                after += moved * (trial.gradient[k] + sign[k] * self.l1[k])
            if may_grow and after < STRAIGHT * before < 0 and trial.value < lowest:
                length, lowest = length * GROWTH, trial.value
                continue
            may_grow = False
            # By convexity a point that still slopes down is lower, whatever round-off says.
            if before < 0 and (after <= 0 or trial.value < start.value + ENOUGH_DECREASE * before):
                return True
            length *= max(MOST_CUT, min(LEAST_CUT, before / (before - after) if before < 0 else 1))
        return False

    cdef int minimise(self, double *coef, double tolerance, Py_ssize_t max_steps) except -1 nogil:
        cdef Py_ssize_t m = self.size, _
        cdef Point point = Point(self.memory.doubles(m), self.memory.doubles(m), 0)
        cdef Point trial = Point(self.memory.doubles(m), self.memory.doubles(m), 0)
        cdef double *steepest = self.memory.doubles(m)
        cdef double *sign = self.memory.doubles(m)
        cdef double *is_free = self.memory.doubles(m)
        cdef double *direction = self.memory.doubles(m)
        cdef History history
        cdef bint is_done = False
        take_history(self.memory, m, self.scale, &history)
        self.nonzero, self.negated = self.memory.indices(m), self.memory.doubles(m)
        memcpy(point.coef, coef, m * sizeof(double))
        self.evaluate(&point)
        for _ in range(max_steps):
            self.fill_steepest(point, steepest, sign, is_free)
            is_done = sqrt(dot(steepest, steepest, m)) <= tolerance
            if is_done:
                break
            fill_direction(&history, steepest, is_free, direction)
            if self.search(point, direction, steepest, sign, &trial):
                remember(&history, point.coef, trial.coef, point.gradient, trial.gradient)
                point, trial = trial, point
                continue
            self.evaluate(&point)
            if history.count == 0:
                break
            history.count = 0
        memcpy(coef, point.coef, m * sizeof(double))
        self.scale = history.scale
        return is_done

    def solve(self, double[::1] coef, const Py_ssize_t[::1] columns, const double[::1] l1,
              const double[::1] l2, double h, double tolerance, Py_ssize_t max_steps):
        """Move `coef`, of these columns, until the subgradient is within `tolerance`, if it can."""
        cdef Mark mark = self.memory.top
        cdef bint is_done
        self.size, self.columns, self.h = columns.shape[0], &columns[0], h
        self.l1, self.l2 = &l1[0], &l2[0]
        with nogil:
            is_done = self.minimise(&coef[0], tolerance, max_steps)
        self.memory.top = mark
        return is_done

    @property
    def gap(self):
        """A bound on what rounding adds to the minimum: the loss, less its dual value."""
        return self.loss.exact - dot(self.slope, self.e, self.loss.rows.n)

    @property
    def residuals(self):
        return array_of(self.e, self.loss.rows.n)

    def pull(self, const Py_ssize_t[::1] columns):
        """Minus the loss's gradient."""
        values = np.empty(columns.shape[0])
        cdef double[::1] out = values
        if len(values):
            with nogil:
                self.fill_pull(&columns[0], columns.shape[0], &out[0])
        return values
