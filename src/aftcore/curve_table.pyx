"""The sums behind one stratum's table in _prediction/uncertainty.py, which has the notation."""

from libc.math cimport log
from libc.stdint cimport uint8_t
from libc.string cimport memset

from .runtime cimport loops
from .scratch cimport Scratch

import numpy as np


cdef class CurveSums:
    """Position k holds the rows that have passed k knots. A row's cell is the next node's."""

    cdef Scratch memory
    cdef const Py_ssize_t[:] knot
    cdef const double[:] weight
    cdef const uint8_t[:] event
    cdef const double[:] survival
    cdef const Py_ssize_t[::1] nodes
    cdef Py_ssize_t size
    cdef double *failed
    cdef double *at_risk
    cdef double *inverse
    cdef double *greenwood
    cdef Py_ssize_t *cell
    cdef readonly Py_ssize_t last  # the position of the last step that leaves some alive

    def __init__(self, knot, weight, event, survival):
        self.knot, self.weight, self.event, self.survival = knot, weight, event, survival
        cdef Py_ssize_t size = self.survival.shape[0] + 1, i
        cdef double left, total = 0
        self.memory, self.size, self.last = Scratch(), size, 0
        self.failed, self.at_risk = self.memory.zeros(size), self.memory.zeros(size)
        self.inverse, self.greenwood = self.memory.doubles(size), self.memory.doubles(size)
        self.cell = self.memory.indices(size)
        for i in range(self.knot.shape[0]):
            self.failed[self.knot[i]] += self.weight[i] * self.event[i]
            self.at_risk[self.knot[i]] += self.weight[i]
        for i in range(size - 1, -1, -1):
            total += self.at_risk[i]
            self.at_risk[i] = max(total, 1e-300)
        total = 0
        for i in range(size):
            # Greenwood divides by those who are left. With entries there may be none.
            left = self.at_risk[i] - self.failed[i]
            self.inverse[i] = 1 / (left if left > 1e-9 * self.at_risk[i] else self.at_risk[i])
            total += self.failed[i] * self.inverse[i] / self.at_risk[i]
            self.greenwood[i] = total
            if 0 < i < size - 1 and self.failed[i] * self.survival[i] != 0:
                self.last = i

    cdef inline double final(self, Py_ssize_t i) noexcept:
        """A row's eta, from its own residual on."""
        return self.event[i] * self.inverse[self.knot[i]] - self.greenwood[self.knot[i]]

    cdef inline double between(self, const double *values, Py_ssize_t k) noexcept:
        """The nodes' values, interpolated at a position."""
        cdef Py_ssize_t c = self.cell[k], m = self.nodes.shape[0]
        if c == 0 or c == m:
            return values[c - (c == m)]
        cdef double share = (k - self.nodes[c - 1]) / <double> (self.nodes[c] - self.nodes[c - 1])
        return values[c - 1] + share * (values[c] - values[c - 1])

    def at_nodes(self, const Py_ssize_t[::1] nodes, const Py_ssize_t[:, ::1] windows,
                 const double[:] knots):
        """Greenwood's sum, the hazard, and the weight at risk for the next knot. Call it first.

        The hazard is from the local slope of log H, a constant for Weibull's distribution.
        """
        cdef Py_ssize_t m = nodes.shape[0], c = 0, k, low, high
        self.nodes = nodes
        for k in range(self.size):
            c += c < m and nodes[c] < k
            self.cell[k] = c
        found = np.empty((3, m))
        cdef double[:, ::1] out = found
        for c in range(m):
            low, high = windows[0, c], windows[1, c]
            out[0, c], out[2, c] = self.greenwood[nodes[c]], self.at_risk[nodes[c] + 1]
            out[1, c] = (-log(self.survival[nodes[c]]) / (knots[high - 1] - knots[low - 1])
                         * log(log(self.survival[high]) / log(self.survival[low])))
        return found

    def terms(self, const Py_ssize_t[::1] nodes):
        """Each row's cell and its eta from there on. Before it, eta is minus the sums returned."""
        cdef Py_ssize_t i
        counts = np.diff(nodes, prepend=-1, append=self.size)
        cells = np.arange(len(counts)).repeat(counts)[self.knot]
        finals, sums = np.empty(self.knot.shape[0]), np.asarray(<double[:self.size]> self.greenwood)
        cdef double[::1] out = finals
        for i in range(self.knot.shape[0]):
            out[i] = self.final(i)
        return cells, finals, sums[nodes]

    def cross(self, const double[:, :] phi):
        cdef Py_ssize_t m = self.nodes.shape[0], i, k, c
        cdef double *passed = self.memory.doubles(m + 1)
        cdef double *waiting = self.memory.doubles(m + 1)
        found = np.empty((m, phi.shape[0]))
        cdef double[:, ::1] out = found
        for k in range(phi.shape[0]):
            memset(passed, 0, (m + 1) * sizeof(double))
            memset(waiting, 0, (m + 1) * sizeof(double))
            for i in range(phi.shape[1]):
                passed[self.cell[self.knot[i]]] += phi[k, i] * self.final(i)
                waiting[self.cell[self.knot[i]]] += phi[k, i]
            for c in range(m):
                passed[c + 1] += passed[c]
                waiting[m - c - 1] += waiting[m - c]
            for c in range(m):
                out[c, k] = passed[c] - self.greenwood[self.nodes[c]] * waiting[c + 1]
        return found

    cdef void fill_means(self, const double[:] z, const Py_ssize_t[:, ::1] windows, double *sums,
                         double *out) noexcept:
        """Of z among those at risk at each node; or among the events in its window."""
        cdef Py_ssize_t i, c, k
        cdef double total, weight
        memset(sums, 0, self.size * sizeof(double))
        for i in range(z.shape[0]):
            sums[self.knot[i]] += z[i] * self.weight[i] * (windows is None or self.event[i])
        for k in range(self.size - 1 if windows is None else 0, 0, -1):
            sums[k - 1] += sums[k]
        for c in range(self.nodes.shape[0]):
            k = max(self.nodes[c], 1)
            total, weight = (sums[k], self.at_risk[k]) if windows is None else (0.0, 0.0)
            if windows is not None:
                for k in range(windows[0, c], windows[1, c] + 1):
                    total, weight = total + sums[k], weight + self.failed[k]
            out[c] = total / weight

    def drift(self, const double[:, :] z, const double[::1] hazard,
              const Py_ssize_t[:, ::1] windows):
        """Events move across the node, and censored rows and entries change the risk sets."""
        cdef Py_ssize_t m = self.nodes.shape[0], i, k, c, own
        cdef double *sums = self.memory.doubles(self.size + m)
        cdef double *mean = self.memory.doubles(m)
        cdef double *moved = self.memory.doubles(z.shape[1])
        cdef double *totals = self.memory.zeros(m + 1)
        cdef double *moments = self.memory.zeros(m + 1)  # of the positions, within each cell
        found = np.empty((m, z.shape[0]))
        cdef double[:, ::1] out = found
        for i in range(z.shape[1]):
            own = self.knot[i]
            moved[i] = self.weight[i] * (1 - self.event[i]) * self.between(&hazard[0], own)
            moved[i] /= max(self.at_risk[own], self.at_risk[own + 1])
            c = self.cell[own]
            totals[c] += moved[i]
            moments[c] += moved[i] * (own - self.nodes[max(c - 1, 0)])
        for k in range(z.shape[0]):
            self.fill_means(z[k], windows, sums, mean)
            memset(sums, 0, (m + 1) * sizeof(double))
            for i in range(z.shape[1]):
                sums[self.cell[self.knot[i]]] += moved[i] * z[k, i]
            sums[0] -= totals[0] * mean[0]
            for c in range(1, m):
                sums[c] -= totals[c] * mean[c - 1] + moments[c] * (
                    (mean[c] - mean[c - 1]) / (self.nodes[c] - self.nodes[c - 1]))
            for c in range(m):
                sums[c + 1] += sums[c]
                out[c, k] = sums[c] + hazard[c] * mean[c]
        return found

    def covariance(self, const Py_ssize_t[:] unit, const Py_ssize_t[:] row, const double[:] weight):
        """The sum over units of eta eta' at the nodes. The entries are in order of unit."""
        cdef Py_ssize_t m = self.nodes.shape[0], i, j, c
        cdef double *passed = self.memory.zeros(m + 1)
        cdef double *waiting = self.memory.zeros(m + 1)
        cdef double *eta = self.memory.doubles(m)
        cdef double total = 0, before
        found = np.zeros((m, m))
        cdef double[:, ::1] out = found
        for i in range(unit.shape[0]):
            c = self.cell[self.knot[row[i]]]
            passed[c] += weight[i] * self.final(row[i])
            waiting[c], total = waiting[c] + weight[i], total + weight[i]
            if i + 1 < unit.shape[0] and unit[i + 1] == unit[i]:
                continue
            before = 0
            for c in range(m):
                before, total = before + passed[c], total - waiting[c]
                eta[c] = before - self.greenwood[self.nodes[c]] * total
                passed[c] = waiting[c] = 0
            total = 0
            for j in range(m):
                loops.combine(&out[j, 0], eta + j, eta, 0, 1, m, &out[j, 0])
        return found
