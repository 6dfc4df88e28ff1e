"""Smoothed pairwise sums over a band, cut into tasks for the threads."""

cimport cython
from cython.parallel cimport prange
from libc.stddef cimport ptrdiff_t
from libc.string cimport memset

from .dense cimport fill_cross
from .gehan cimport GehanTable, finish_gehan, start_gehan, take_gehan_table
from .overlaps cimport (
    Overlaps, Points, band_stride, fill_overlaps, fill_radii, gather_rows, own_density,
)
from .loops cimport AFT_PAD, AFT_TINY_VARIANCE, aft_band, aft_task
from .pairs cimport Flow, PairSums
from .runtime cimport BLOCK_ROWS, check_signals, loops, threads_for
from .score cimport Point
from .scratch cimport Mark
from .views cimport Matrix, Rows, Strata, from_column, one_row, row, some_rows

cdef enum:
    MIN_TASK_WORK = 12000  # in pairs; less would not repay a task's own sums
    MAX_TASK_WORK = 40000000  # a fraction of a second, so that Ctrl-C is prompt
    ROW_WORK = 32  # the fixed cost of a row, in pairs
    MOST_TASKS = 64  # unless they would then be too long
    CACHED_SUMS = 1 << 18  # the doubles that one thread's tasks may hold before they are added up


cdef struct Span:
    Py_ssize_t first, last, reach  # a task's rows, and their furthest partner

cdef struct Job:
    # Gehan's sums if `table` is given, and otherwise the products with `vectors`.
    const GehanTable *table
    const double *vectors
    const ptrdiff_t *counts


@cython.final
cdef class Band(PairSums):
    """Every pair of rows whose intervals overlap, in order of their left ends."""

    cdef aft_band band
    cdef Overlaps overlaps
    cdef Strata strata
    cdef Span *spans
    cdef Py_ssize_t n, n_tasks, widest, tasks_between_checks

    cdef int arrange(self, Points points, Rows rows, int n_threads) except -1 nogil:
        cdef Py_ssize_t n = rows.n, stride = band_stride(n)
        self.memory.top = Mark(&self.memory.head, 0)
        self.rows, self.strata, self.n, self.n_threads = rows, rows.strata, n, n_threads
        cdef double *e = self.memory.doubles(stride)
        cdef double *h2 = self.memory.doubles(stride)
        cdef Matrix u
        self.memory.matrix(&u, points.u.n_rows, stride)
        self.overlaps = Overlaps(self.memory.indices(n), self.memory.indices(n))
        fill_radii(points, 0, n, h2)
        fill_overlaps(self.memory, points.e, h2, self.strata, self.n_threads, self.overlaps)
        self.gather(one_row(points.e), one_row(e))
        self.gather(one_row(points.h2), one_row(h2))
        self.gather(points.u, u)
        self.band = aft_band(stride, u.n_rows, e, h2, u.data,
                             <const ptrdiff_t*> self.overlaps.stop, 1, points.tolerance)
        return self.plan_tasks()

    cdef void gather(self, Matrix source, Matrix target) noexcept nogil:
        cdef Py_ssize_t block, n = self.n
        cdef int n_threads = threads_for(n * source.n_rows, self.n_threads)
        for block in prange(0, n, BLOCK_ROWS, num_threads=n_threads, schedule="static"):
            gather_rows(source, self.overlaps.order + block,
                        min(<Py_ssize_t> BLOCK_ROWS, n - block), from_column(target, block),
                        block + BLOCK_ROWS >= n)

    cdef void scatter(self, Matrix source, Matrix target) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef const Py_ssize_t *order = self.overlaps.order
        cdef int n_threads = threads_for(self.n * source.n_rows, self.n_threads)
        for k in prange(source.n_rows, num_threads=n_threads):
            for i in range(self.n):
                row(target, k)[order[i]] = row(source, k)[i]

    cdef int plan_tasks(self) except -1 nogil:
        cdef Py_ssize_t i, first = 0, reach = 0, work = 0, total, n_parts = MOST_TASKS, target
        cdef Py_ssize_t longest = MAX_TASK_WORK // (4 + self.band.n_axes) * 4
        cdef const Py_ssize_t *stop = self.overlaps.stop
        self.n_pairs = 0
        for i in range(self.n):
            self.n_pairs += stop[i] - i - 1
        total = self.n_pairs + ROW_WORK * self.n
        while n_parts > 1 and total // n_parts < MIN_TASK_WORK:
            n_parts //= 2
        target = min(total // n_parts + 1, longest)
        self.spans = <Span*> self.memory.take(total // target + 1, sizeof(Span))
        self.n_tasks, self.widest, self.tasks_between_checks = 0, 0, longest // target
        for i in range(self.n):
            work += stop[i] - i - 1 + ROW_WORK
            reach = max(stop[i], reach)
            # Tasks end on whole vectors, so that no two write to the same one.
            if (work >= target and (i + 1) % AFT_PAD == 0) or i == self.n - 1:
                self.spans[self.n_tasks] = Span(first, i + 1, reach)
                self.n_tasks += 1
                self.widest = max(band_stride(reach - first), self.widest)
                first, reach, work = i + 1, 0, 0
        return 0

    cdef double run_task(self, Job job, Span span, Py_ssize_t m, double *sums) noexcept nogil:
        cdef aft_task task = aft_task(span.first, span.last, band_stride(span.reach - span.first),
                                      sums)
        memset(sums, 0, m * task.stride * sizeof(double))
        if job.table == NULL:
            loops.product_pairs(&self.band, &task, job.vectors, job.counts)
            return 0
        return loops.gehan_pairs(&self.band, &task, job.table.weight, job.table.failed,
                                 job.table.x.data, job.table.x.n_rows, job.table.pull.data)

    cdef int run(self, Job job, Matrix totals, double *objective) except -1 nogil:
        """Add the band's sums to `totals`, a wave of tasks at a time."""
        cdef Py_ssize_t m = totals.n_rows, size = m * self.widest, first = 0, slot, n_slots
        cdef int n_threads = min(self.n_threads, self.n_tasks)
        cdef Py_ssize_t depth = min(self.tasks_between_checks // (1 + m // 8), CACHED_SUMS // size)
        cdef Py_ssize_t wave = min(n_threads * max(depth, 1), self.n_tasks)
        cdef Matrix sums
        self.memory.matrix(&sums, wave, size)
        cdef double *spreads = self.memory.doubles(wave)
        while first < self.n_tasks:
            if first:
                check_signals()
            n_slots = min(wave, self.n_tasks - first)
            for slot in prange(n_slots, num_threads=n_threads, schedule="dynamic"):
                spreads[slot] = self.run_task(job, self.spans[first + slot], m, row(sums, slot))
            for slot in range(n_slots):
                objective[0] += spreads[slot]
                add_task(self.spans[first + slot], row(sums, slot), totals)
            first += n_slots
        return 0

    cdef void add_beyond(self, const double *v, bint ahead, double *spare,
                         double *out) noexcept nogil:
        """Add K v (`ahead`) or K' v over the pairs outside the band, where K is 0 or 1."""
        cdef Py_ssize_t s, i, first, last
        cdef const Py_ssize_t *stop = self.overlaps.stop
        cdef double total
        for s in range(self.strata.count):
            first, last, total = self.strata.bounds[s], self.strata.bounds[s + 1], 0
            if ahead:
                spare[last] = 0
                for i in range(last - 1, first - 1, -1):
                    total += v[i]
                    spare[i] = total
                    out[i] += spare[stop[i]]
            else:
                memset(spare + first, 0, (last + 1 - first) * sizeof(double))
                for i in range(first, last):
                    total += spare[i]
                    out[i] += total
                    spare[stop[i]] += v[i]

    cdef int fill_gehan(self, Matrix x, Point *out, double *degree) except -1 nogil:
        cdef Py_ssize_t n = self.n, p = x.n_rows, j, k
        cdef Mark mark = self.memory.top
        cdef double *half = self.memory.doubles(p * p)
        cdef GehanTable table
        take_gehan_table(self.memory, p, self.band.stride, &table)
        self.gather(one_row(self.rows.weight), one_row(table.weight))
        self.gather(x, table.x)
        start_gehan(table, self.rows.event, self.overlaps.order, n)
        out.objective = 0
        self.run(Job(&table, NULL, NULL), table.sums, &out.objective)
        out.objective += finish_gehan(&self.band, self.strata, table)
        fill_cross(self.memory, table.x, table.pull, NULL, n, self.n_threads, half)
        for j in range(p):
            out.score[j] = 0
            for k in range(p):
                out.slope[j * p + k] = half[j * p + k] + half[k * p + j]
        loops.add_dots(row(table.sums, 0), table.x.data, table.x.stride, p, n, out.score, 1)
        self.scatter(some_rows(table.sums, 1, 1), one_row(degree))
        self.memory.top = mark
        return 0

    cdef int multiply(self, Matrix inputs, const ptrdiff_t *counts, double tie,
                      Matrix outputs) except -1 nogil:
        cdef Py_ssize_t n = self.n, n_steps = counts[0] + counts[1], k, i
        cdef double *own_step = self.memory.doubles(n + 1)
        cdef double *density = self.memory.doubles(n)
        cdef double unused = 0
        for i in range(n):
            own_step[i] = 0.5 if 2 * self.band.h2[i] > AFT_TINY_VARIANCE else tie
            density[i] = own_density(self.band.h2[i])
        for k in range(inputs.n_rows):
            loops.multiply(row(inputs, k), own_step if k < n_steps else density, NULL, n,
                           row(outputs, k))
        for k in range(n_steps):
            self.add_beyond(row(inputs, k), k < counts[0], own_step, row(outputs, k))
        self.band.tie = tie
        return self.run(Job(NULL, inputs.data, counts), outputs, &unused)

    cdef int fill_products(self, Matrix vectors, const Py_ssize_t *counts, double tie, Flow flow,
                           Matrix out) except -1 nogil:
        cdef Mark mark = self.memory.top
        cdef Matrix inputs, outputs
        self.memory.matrix(&inputs, vectors.n_rows, self.band.stride)
        self.memory.matrix(&outputs, vectors.n_rows, self.band.stride)
        self.gather(vectors, inputs)
        self.multiply(inputs, <const ptrdiff_t*> counts, tie, outputs)
        self.scatter(outputs, out)
        self.memory.top = mark
        return 0


cdef void add_task(Span span, double *sums, Matrix totals) noexcept nogil:
    cdef Matrix own = Matrix(sums, totals.n_rows, band_stride(span.reach - span.first))
    cdef Py_ssize_t i, k
    cdef double *total
    for k in range(totals.n_rows):
        total, sums = row(totals, k) + span.first, row(own, k)
        for i in range(span.reach - span.first):
            total[i] += sums[i]
