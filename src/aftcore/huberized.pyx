"""Gehan's loss with each kink rounded by a quadratic over (-h, h), by one sort and running sums."""

from libc.stdint cimport uint8_t

from .sort cimport Item, sort_items, take_sorter
from .views cimport largest_stratum, rows_of

import numpy as np


cdef class HuberizedLoss:
    """The loss is a mean over all pairs of rows. Those of no weight are passed over.

    `exact` is the loss without rounding, at the latest residuals.
    """

    def __init__(self, const uint8_t[::1] event, const double[::1] weight,
                 const Py_ssize_t[::1] bounds):
        self.memory, self.owners = Scratch(), (event, weight, bounds)
        self.rows, self.scale = rows_of(event, weight, bounds), np.sum(weight) ** -2.0
        cdef Py_ssize_t largest = largest_stratum(self.rows.strata)
        take_sorter(self.memory, largest, &self.sorter)
        self.sums = <Running*> self.memory.take(largest + 1, sizeof(Running))

    cdef double evaluate(self, const double *e, double h, double *slope) noexcept nogil:
        """Returns the loss, and fills in its slope in each residual."""
        cdef Py_ssize_t s, i, n
        cdef double total = 0
        self.exact = 0
        for s in range(self.rows.strata.count):
            n = 0
            for i in range(self.rows.strata.bounds[s], self.rows.strata.bounds[s + 1]):
                self.sorter.items[n], slope[i] = Item(e[i], i), 0
                n += self.rows.weight[i] > 0
            if n > 0:
                sort_items(self.sorter, n)
                total += self.add_stratum(n, h, slope)
        self.exact *= self.scale
        return total * self.scale

    cdef double add_stratum(self, Py_ssize_t n, double h, double *slope) noexcept nogil:
        cdef Item *items = self.sorter.items
        cdef Running *sums = self.sums
        cdef Running run = Running(0, 0, 0, 0, 0), low, high
        cdef Py_ssize_t i, first = 0, last = 0
        cdef double centre = items[n // 2].key, rate = 0.5 / h, total = 0, exact = 0
        cdef double e, weight, failed, near, near_moment, pushed, pulled, rounded
        for i in range(n):
            items[i].key -= centre  # so that the differences of sums keep their digits
            sums[i], e, weight = run, items[i].key, self.rows.weight[items[i].tag]
            failed = weight * self.rows.event[items[i].tag]
            exact += weight * (e * run.failed - run.failed_moment)
            run = Running(run.weight + weight, run.moment + weight * e, run.square + weight * e * e,
                          run.failed + failed, run.failed_moment + failed * e)
        sums[n] = run
        for i in range(n):
            e, weight = items[i].key, self.rows.weight[items[i].tag]
            failed = weight * self.rows.event[items[i].tag]
            while first < i and items[first].key <= e - h:
                first += 1
            while last < n and items[last].key < e + h:
                last += 1
            low, high = sums[first], sums[last]
            near, near_moment = high.weight - low.weight, high.moment - low.moment
            pushed = low.failed + rate * (
                (high.failed - low.failed) * (e + h) - (high.failed_moment - low.failed_moment))
            pulled = run.weight - high.weight + rate * (near_moment + near * (h - e))
            slope[items[i].tag] = self.scale * (weight * pushed - failed * pulled)
            rounded = high.square - low.square + (h - e) * (2 * near_moment + (h - e) * near)
            total += failed * (
                run.moment - high.moment - e * (run.weight - high.weight) + rate / 2 * rounded)
        self.exact += exact
        return total

    def at(self, const double[::1] e, double h):
        """The rounded loss, and its slope in each residual."""
        slope = np.empty(e.shape[0])
        cdef double[::1] out = slope
        cdef double loss
        with nogil:
            loss = self.evaluate(&e[0], h, &out[0])
        return loss, slope
