"""Following a covariance that is found by iteration."""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite

from .small cimport array_of, congruence, dot, invert, lower_root, trace

from numpy.linalg import LinAlgError

cdef double COLLAPSED_SHARE = 1e-10  # of a starting variance; no honest start is so far off
# Wider smoothing flattens the score, which widens it again. No honest start is this far too small.
cdef double RUNAWAY_GROWTH = 1e4
cdef double FLAT_GROWTH = 4  # doubles the bandwidths, where the score is flat
cdef double MOST_GROWTH = 8  # in one step, so that one noisy slope cannot throw the iteration
cdef double SLOW_DECAY = 0.5  # a change that turns back and keeps this share of its size is a swing
cdef double RECOVERY = 1.25  # of the damping, slower than its halving so that swings die out


@cython.final
cdef class CovarianceTracker:
    """Moves a covariance towards each new proposal, with damping if the proposals swing."""

    def __init__(self, const double[:, ::1] cov):
        cdef Py_ssize_t p = cov.shape[0], k
        cdef Scratch memory = Scratch()
        self.memory, self.p, self.change, self.damping = memory, p, INFINITY, 1.0
        self.current, self.standardiser = memory.zeros(p * p), memory.doubles(p * p)
        self.move, self.last_move = memory.doubles(p * p), memory.zeros(p * p)
        self.trial, self.root = memory.doubles(p * p), memory.doubles(p * p)
        self.spare, self.floor = memory.doubles(p * p), memory.doubles(p)
        if not self.move_towards(&cov[0, 0], 1.0):
            raise LinAlgError("The starting covariance is not positive definite.")
        for k in range(p):
            self.floor[k] = COLLAPSED_SHARE * cov[k, k]
        self.ceiling = RUNAWAY_GROWTH * trace(&cov[0, 0], p)

    @property
    def cov(self):
        return array_of(self.current, (self.p, self.p))

    @property
    def has_collapsed(self):
        return self.collapsed()

    @property
    def has_run_away(self):
        return self.ran_away()

    def propose(self, const double[:, ::1] cov):
        self.follow(&cov[0, 0])

    cdef bint collapsed(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.p):
            if self.current[k * self.p + k] < self.floor[k]:
                return True
        return False

    cdef bint ran_away(self) noexcept nogil:
        return trace(self.current, self.p) > self.ceiling

    cdef void follow(self, const double *cov) noexcept nogil:
        cdef Py_ssize_t p = self.p, i
        cdef double change = 0, share
        congruence(self.standardiser, cov, p, self.spare, self.move)
        for i in range(p * p):
            self.move[i] -= i % (p + 1) == 0
            change = max(change, fabs(self.move[i])) if isfinite(self.move[i]) else INFINITY
        if not isfinite(change):  # a flat score: look further afield
            self.change = INFINITY
            for i in range(p * p):
                self.move[i] = FLAT_GROWTH * self.current[i]
            self.move_towards(self.move, 1.0)
            return
        if change > SLOW_DECAY * self.change and dot(self.move, self.last_move, p * p) < 0:
            self.damping /= 2
        else:
            self.damping = min(1.0, RECOVERY * self.damping)
        self.change, self.last_move, self.move = change, self.move, self.last_move
        share = self.damping * (1.0 if change <= MOST_GROWTH else MOST_GROWTH / change)
        if not self.move_towards(cov, share):
            self.move_towards(cov, share / 2)

    cdef bint move_towards(self, const double *cov, double share) noexcept nogil:
        cdef Py_ssize_t p = self.p, i, j
        for i in range(p * p):
            self.trial[i] = self.current[i] + share * (cov[i] - self.current[i])
        if not lower_root(self.trial, p, self.root):
            return False
        self.current, self.trial = self.trial, self.current
        invert(self.root, p, self.spare, self.trial)
        for i in range(p):
            for j in range(p):
                self.standardiser[i * p + j] = self.trial[j * p + i]
        return True
