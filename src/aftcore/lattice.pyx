"""Smoothed sums over all pairs of an event and a point, in time linear in the points.

Each point is spread evenly over a box, centred at its residual and as wide as its own bandwidth.
K_ij is the chance that point j lies above event i, in the same stratum, and G_ij is its slope in
e_j. The ends of the events' boxes are shared between their two nearest knots on a lattice. Between
knots, any sum of the events' boxes is then constant, and its second integral is a quadratic.

A `PairTable` holds three numbers for each knot and column. In one direction, points add their
moments to it, running sums go down, and events read K v or G v. In the other, events add their
ends, running sums go up, and points read K' v or G' v. The two are exact transposes.

A point may also be spread over a few nested boxes, whose mixture is closer to a normal curve.
Only the steps next to an event's ends need a knot, so a stratum with few events has few knots.
"""

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, floor
from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

from .dense cimport add_up_rows
from .loops cimport (
    AFT_BLOCK, AFT_EVENT, AFT_EVENT_DENSITY, AFT_PAD, AFT_POINT, AFT_POINT_DENSITY, aft_boxes,
    aft_placed, aft_reading,
)
from .runtime cimport BLOCK_ROWS, loops, threads_for
from .scratch cimport Scratch
from .sort cimport Item, Sorter, sort_items, take_sorter
from .views cimport (
    Matrix, Strata, flags_of, indices_of, largest_stratum, matrix_within, row, strata_of,
    stratum_of, stratum_size, vector_of,
)

import numpy as np

cdef enum:
    MOST_LAYERS = 3  # nested boxes
    KNOTS_OF_A_BOX = 4  # at most: one on each side of each end
    MOST_PARTS = 8  # of the points, that add to a table apart
    POINTS_FOR_A_KNOT = 8  # with fewer, adding up copies of a table costs more than filling them
    WORK_OF_A_BOX = 8  # simple operations, for one group of columns
cdef double ONE = 1


@cython.final
cdef class Points:
    """Residuals e, with the variances share * u2 + h2 of their boxes. `h2` may be None.

    Stratum s is the points `bounds[s]:bounds[s + 1]`.
    """

    cdef const double[::1] e, u2, h2
    cdef const Py_ssize_t[::1] bounds

    def __init__(self, e, u2, h2, bounds):
        self.e, self.u2, self.h2, self.bounds = e, u2, h2, bounds


cdef struct Boxes:
    aft_boxes all
    Strata strata
    Py_ssize_t n_layers
    const double *layers  # each one's stretch and mass


cdef inline aft_boxes from_point(Boxes boxes, Py_ssize_t first, Py_ssize_t layer) noexcept nogil:
    boxes.all.stretch, boxes.all.mass = boxes.layers[2 * layer], boxes.layers[2 * layer + 1]
    boxes.all.e += first
    boxes.all.u2 += first
    if boxes.all.h2 != NULL:
        boxes.all.h2 += first
    return boxes.all


cdef void find_span(Boxes events, Py_ssize_t s, double *span, Item *ends) noexcept nogil:
    """Set the stratum's first and last knot. Unless `ends` is NULL, list each end's step there."""
    cdef double low[AFT_BLOCK]
    cdef double high[AFT_BLOCK]
    cdef double least = INFINITY, most = -INFINITY
    cdef Py_ssize_t first = events.strata.bounds[s], n, i, layer
    cdef aft_boxes block
    while first < events.strata.bounds[s + 1]:
        n = min(events.strata.bounds[s + 1] - first, <Py_ssize_t> AFT_BLOCK)
        for layer in range(events.n_layers):
            block = from_point(events, first, layer)
            loops.box_ends(&block, n, low, high)
            for i in range(n):
                if low[i] < least or high[i] > most:  # seldom, so no comparison waits for the last
                    least, most = min(low[i], least), max(high[i], most)
            if ends != NULL:
                for i in range(n):
                    ends[2 * i], ends[2 * i + 1] = Item(floor(low[i]), 0), Item(floor(high[i]), 0)
                ends += 2 * n
        first += n
    span[0], span[1] = floor(least), floor(most) + 1


cdef Py_ssize_t list_knots(Sorter sorter, Py_ssize_t n_ends, double *knots) noexcept nogil:
    """From the steps of the ends, which are the sorter's items. Returns how many there are."""
    cdef Py_ssize_t count = 0, i, side
    sort_items(sorter, n_ends)
    for i in range(n_ends):
        for side in range(2):
            if count == 0 or sorter.items[i].key + side > knots[count - 1]:
                knots[count] = sorter.items[i].key + side
                count += 1
    return count


@cython.final
cdef class Lattice:
    """The knots for some events' boxes, at multiples of `step`. All boxes take `share` of u2.

    Each row of `layers` is one nested box: the factor on the point's variance, and its mass.
    """

    cdef double per_step, share
    cdef int n_threads
    cdef const double[:, ::1] layers
    cdef double[::1] knots
    cdef Py_ssize_t[::1] bounds  # of each stratum's knots; one without events has none

    def __init__(self, Points events, double step, double share, layers, int n_threads):
        self.per_step, self.share, self.layers, self.n_threads = 1 / step, share, layers, n_threads
        if not 1 <= self.layers.shape[0] <= MOST_LAYERS:
            raise ValueError(f"A point has from one to {MOST_LAYERS} boxes.")
        cdef Boxes boxes = self.boxes_of(events)
        cdef Py_ssize_t n_strata = boxes.strata.count, s, k, n, count = 0
        cdef Scratch scratch = Scratch()
        cdef Sorter sorter
        cdef double span[2]
        # Pages that are never touched cost nothing, so there is room for the most of each.
        self.knots = np.empty(KNOTS_OF_A_BOX * boxes.n_layers * events.e.shape[0] + 1)
        self.bounds = np.zeros(n_strata + 1, np.intp)
        take_sorter(scratch, 2 * boxes.n_layers * largest_stratum(boxes.strata), &sorter)
        with nogil:
            for s in range(n_strata):
                n = boxes.n_layers * stratum_size(boxes.strata, s)
                find_span(boxes, s, span, NULL)
                if n and span[1] - span[0] < KNOTS_OF_A_BOX * n:  # then no search is needed
                    for k in range(<Py_ssize_t> (span[1] - span[0]) + 1):
                        self.knots[count] = span[0] + k
                        count += 1
                elif n:
                    find_span(boxes, s, span, sorter.items)
                    count += list_knots(sorter, 2 * n, &self.knots[count])
                self.bounds[s + 1] = count

    cdef Boxes boxes_of(self, Points points) noexcept:
        return Boxes(aft_boxes(vector_of(points.e), vector_of(points.u2), vector_of(points.h2),
                               self.share, self.per_step, 1, 1),
                     strata_of(points.bounds), self.layers.shape[0], &self.layers[0, 0])


cdef struct Cells:
    # The table of one group of AFT_PAD columns, or of a single column, for some strata.
    double *data
    Py_ssize_t width
    const double *knots
    const Py_ssize_t *bounds
    Py_ssize_t first_knot


cdef inline double *entries_of(Cells cells, Py_ssize_t s) noexcept nogil:
    return cells.data + 3 * (cells.bounds[s] - cells.first_knot) * cells.width


cdef inline bint has_knots(Cells cells, Py_ssize_t s) noexcept nogil:
    return cells.bounds[s + 1] > cells.bounds[s]


cdef inline void place(Cells cells, aft_boxes boxes, Py_ssize_t s, Py_ssize_t n,
                       aft_placed *out) noexcept nogil:
    loops.place_boxes(&boxes, n, cells.knots + cells.bounds[s],
                      cells.bounds[s + 1] - cells.bounds[s], out)


cdef struct Operand:
    # What some consecutive points add or read. All is counted from the first of them.
    Boxes boxes
    aft_reading reading
    Py_ssize_t first
    Matrix values
    const double *weight
    const Py_ssize_t *rows
    const uint8_t *continues


cdef void fill_values(Operand given, Py_ssize_t column, Py_ssize_t width, Py_ssize_t at,
                      Py_ssize_t n, double *values) noexcept nogil:
    cdef Py_ssize_t i, k, count = min(given.values.n_rows - column, width)
    cdef const double *source
    if given.values.data == NULL:
        memcpy(values, given.weight + at, n * sizeof(double))
    elif given.rows == NULL and width > 1:
        loops.interleave(row(given.values, column) + at, given.values.stride, count,
                         given.weight + at, n, values)
    else:
        memset(values, 0, n * width * sizeof(double))
        for k in range(count):
            source = row(given.values, column + k)
            for i in range(n):
                values[i * width + k] = given.weight[at + i] * source[
                    at + i if given.rows == NULL else given.rows[at + i]]


cdef void add_some(Cells cells, Operand given, Py_ssize_t column, Py_ssize_t first,
                   Py_ssize_t last) noexcept nogil:
    cdef double values[(AFT_BLOCK + 1) * AFT_PAD]
    cdef aft_placed placed
    cdef Py_ssize_t s = 0, n, at, i, k, layer, n_joined, stop = first
    while first < last:
        if first >= stop:
            s = stratum_of(given.boxes.strata, first)
            stop = given.boxes.strata.bounds[s + 1]
        n, at = min(first + AFT_BLOCK, last, stop) - first, first - given.first
        if has_knots(cells, s):
            # Where the next row continues from a point, its entry takes its own value away there.
            n_joined = 0 if given.continues == NULL else min(n, stop - first - 1)
            fill_values(given, column, cells.width, at, max(n, n_joined + 1), values)
            if cells.width == 1:
                for i in range(n_joined):
                    values[i] -= given.continues[at + i + 1] * values[i + 1]
            else:
                for i in range(n_joined):
                    for k in range(AFT_PAD):
                        values[i * AFT_PAD + k] -= (
                            given.continues[at + i + 1] * values[(i + 1) * AFT_PAD + k])
            for layer in range(given.boxes.n_layers):
                place(cells, from_point(given.boxes, first, layer), s, n, &placed)
                loops.add_boxes(&placed, given.reading, n, values, cells.width,
                                entries_of(cells, s))
        first += n


cdef void store(Operand given, Matrix out, Py_ssize_t column, const double *found, double scale,
                Py_ssize_t at, Py_ssize_t n) noexcept nogil:
    """Write one column's readings. `found[-1]` is that of the point before, if it is needed."""
    cdef double changes[AFT_BLOCK]
    cdef double *target = row(out, column)
    cdef Py_ssize_t i
    if given.continues != NULL:
        for i in range(n):
            changes[i] = found[i] - given.continues[at + i] * found[i - 1]
        found = changes
    if given.rows != NULL:
        for i in range(n):
            target[given.rows[at + i]] += scale * found[i]
        return
    target += at
    if given.values.data != NULL:
        loops.multiply(row(given.values, column) + at, given.weight + at, NULL, n, target)
    loops.combine(target if given.values.data != NULL else NULL, &scale, found, 0, 1, n, target)


cdef void read_some(Cells cells, Py_ssize_t group_size, Operand given, double scale,
                    Py_ssize_t first, Py_ssize_t last, Matrix out) noexcept nogil:
    cdef double values[AFT_BLOCK * AFT_PAD]
    cdef double room[AFT_BLOCK * AFT_PAD + AFT_PAD]
    cdef double *found = room + AFT_PAD
    cdef double *sums = found if cells.width == 1 else values
    cdef aft_placed placed[MOST_LAYERS]
    cdef Py_ssize_t s = 0, n, group, k, layer, n_layers, before, stop = first
    memset(room, 0, sizeof(room))
    while first < last:
        if first >= stop:
            s = stratum_of(given.boxes.strata, first)
            stop = given.boxes.strata.bounds[s + 1]
        before = given.continues != NULL and given.continues[first - given.first]
        n = min(first + AFT_BLOCK - before, last, stop) - first
        n_layers = given.boxes.n_layers * has_knots(cells, s)
        for layer in range(n_layers):
            place(cells, from_point(given.boxes, first - before, layer), s, n + before,
                  placed + layer)
        for group in range((out.n_rows + cells.width - 1) // cells.width):
            memset(sums, 0, (n + before) * cells.width * sizeof(double))
            for layer in range(n_layers):
                loops.read_boxes(placed + layer, given.reading, n + before,
                                 entries_of(cells, s) + group * group_size, cells.width, sums)
            if cells.width > 1:
                loops.deinterleave(values, n + before, found)
            for k in range(min(out.n_rows - group * cells.width, cells.width)):
                store(given, out, group * cells.width + k, found + k * AFT_BLOCK + before, scale,
                      first - given.first, n)
        first += n


cdef inline void integrate(double *entries, const double *knots, Py_ssize_t n_knots,
                           Py_ssize_t width, bint is_downward) noexcept nogil:
    """Carry a sum, its integral and its second integral from each knot to the next."""
    cdef Py_ssize_t way = -1 if is_downward else 1, knot = n_knots - 1 if is_downward else 0, j
    cdef Py_ssize_t level = 0 if is_downward else 2 * width, second = 2 * width - level
    cdef double gap
    cdef double *last
    cdef double *this
    for _ in range(n_knots - 1):
        last, this = entries + 3 * width * knot, entries + 3 * width * (knot + way)
        gap = way * (knots[knot + way] - knots[knot])
        for j in range(width):
            this[second + j] += last[second + j] + gap * (
                last[width + j] + gap / 2 * last[level + j])
            this[width + j] += last[width + j] + gap * last[level + j]
            this[level + j] += last[level + j]
        knot += way


@cython.final
cdef class PairTable:
    """Sums of some columns over the pairs of the strata `first:last`.

    With `from_events`, events add to it and points read it. Otherwise points add and events read.
    Nothing may be added after the first reading.
    """

    cdef Lattice lattice
    cdef Scratch memory
    cdef Cells cells
    cdef Py_ssize_t first, last, n_columns, n_groups, group_size
    cdef bint from_events, is_integrated

    def __init__(self, Lattice lattice, Py_ssize_t first, Py_ssize_t last, Py_ssize_t n_columns,
                 bint from_events):
        cdef Py_ssize_t width = 1 if n_columns == 1 else AFT_PAD
        self.lattice, self.first, self.last = lattice, first, last
        self.n_columns, self.n_groups = n_columns, (n_columns + width - 1) // width
        self.group_size = 3 * width * (lattice.bounds[last] - lattice.bounds[first])
        self.from_events, self.memory = from_events, Scratch()
        self.cells = Cells(self.memory.zeros(self.n_groups * self.group_size), width,
                           &lattice.knots[0], &lattice.bounds[0], lattice.bounds[first])

    cdef Operand operand(self, Points points, Py_ssize_t first, Py_ssize_t n, aft_reading reading,
                         const double[:, :] values, const double[::1] weight,
                         const Py_ssize_t[::1] rows, const uint8_t[::1] continues) except *:
        if not points.bounds[self.first] <= first <= points.bounds[self.last] - n:
            raise IndexError("The points are not all in the table's strata.")
        cdef Matrix matrix = Matrix(NULL, 1, 0) if values is None else matrix_within(values)
        return Operand(self.lattice.boxes_of(points), reading, first, matrix, vector_of(weight),
                       indices_of(rows), flags_of(continues))

    def add(self, Points points, Py_ssize_t first, const double[::1] weight, values=None, *,
            rows=None, continues=None):
        """Add weight[i] * values[:, i] at point first + i; with no values, the weight alone.

        With `rows`, the column is values[:, rows[i]]. Where continues[i] is set, the same is also
        taken away at the point before, since the row enters there.
        """
        cdef Py_ssize_t n = weight.shape[0], part, task
        cdef Operand given = self.operand(points, first, n,
                                          AFT_EVENT if self.from_events else AFT_POINT, values,
                                          weight, rows, continues)
        # Parts of one stratum each need a copy of the table. Whole strata can share it.
        cdef bint is_shared = self.last - self.first > 1
        cdef Py_ssize_t n_parts = max(1, min(MOST_PARTS // self.n_groups, n // BLOCK_ROWS))
        if not is_shared:
            n_parts = max(1, min(
                n_parts, 3 * self.cells.width * n // (POINTS_FOR_A_KNOT * self.group_size + 1)))
        cdef Py_ssize_t cuts[MOST_PARTS + 1]
        for part in range(n_parts + 1):
            cuts[part] = first + n * part // n_parts
            if is_shared and 0 < part < n_parts:
                cuts[part] = max(first, points.bounds[stratum_of(given.boxes.strata, cuts[part])])
        cdef Scratch scratch = Scratch()
        cdef Py_ssize_t size = self.n_groups * self.group_size
        cdef Matrix copies
        scratch.matrix(&copies, 0 if is_shared else n_parts - 1, size)
        cdef int n_threads = min(
            threads_for(n * self.n_groups * WORK_OF_A_BOX, self.lattice.n_threads),
            n_parts * self.n_groups)
        with nogil:
            for task in prange(n_parts * self.n_groups, num_threads=n_threads, schedule="dynamic"):
                self.add_part(given, cuts, task // self.n_groups, task % self.n_groups, copies)
            if copies.n_rows:
                add_up_rows(copies, size)
                loops.combine(self.cells.data, &ONE, copies.data, 0, 1, size, self.cells.data)

    cdef void add_part(self, Operand given, const Py_ssize_t *cuts, Py_ssize_t part,
                       Py_ssize_t group, Matrix copies) noexcept nogil:
        cdef Cells cells = self.cells
        cells.data += group * self.group_size
        if part and copies.n_rows:
            cells.data = row(copies, part - 1) + group * self.group_size
            memset(cells.data, 0, self.group_size * sizeof(double))
        add_some(cells, given, group * cells.width, cuts[part], cuts[part + 1])

    cdef void integrate_all(self) noexcept nogil:
        cdef Py_ssize_t group, s
        cdef const Py_ssize_t *bounds = self.cells.bounds
        cdef int n_threads = min(
            threads_for(self.n_groups * self.group_size, self.lattice.n_threads), self.n_groups)
        for group in prange(self.n_groups, num_threads=n_threads):
            for s in range(self.first, self.last):
                if self.cells.width == 1:  # constant widths give each case a loop of its own
                    integrate(entries_of(self.cells, s), self.cells.knots + bounds[s],
                              bounds[s + 1] - bounds[s], 1, not self.from_events)
                else:
                    integrate(entries_of(self.cells, s) + group * self.group_size,
                              self.cells.knots + bounds[s], bounds[s + 1] - bounds[s], AFT_PAD,
                              not self.from_events)
        self.is_integrated = True

    def read(self, Points points, Py_ssize_t first, Py_ssize_t last, *, bint density=False,
             double factor=1, continues=None, weight=None, values=None, rows=None, out=None):
        """Return `factor` times the sums through K, or with `density` through G, as (columns, m).

        Where continues[i] is set, the reading at the point before is taken away. If `values` are
        given, weight[i] * values[:, i] is added. With `rows`, reading i is instead added to
        out[:, rows[i]]; no row may be named twice.
        """
        cdef aft_reading reading = AFT_EVENT_DENSITY if density else AFT_EVENT
        if self.from_events:
            reading = AFT_POINT_DENSITY if density else AFT_POINT
        cdef Operand given = self.operand(points, first, last - first, reading, values, weight,
                                          rows, continues)
        if out is None:
            out = np.empty((self.n_columns, last - first))
        cdef Matrix target = matrix_within(out)
        cdef double scale = factor * self.lattice.per_step if density else factor
        cdef Py_ssize_t size = max(<Py_ssize_t> AFT_BLOCK, BLOCK_ROWS // self.n_groups), part
        cdef int n_threads = threads_for((last - first) * self.n_groups * WORK_OF_A_BOX,
                                         self.lattice.n_threads)
        with nogil:
            if not self.is_integrated:
                self.integrate_all()
            for part in prange((last - first + size - 1) // size, num_threads=n_threads,
                               schedule="guided"):
                read_some(self.cells, self.group_size, given, scale, first + part * size,
                          min(first + (part + 1) * size, last), target)
        return out
