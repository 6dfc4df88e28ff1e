# Smoothed pairwise sums over a band, cut into tasks for the threads.

cdef enum:
    MIN_TASK_WORK = 12000
    MAX_TASK_WORK = 40000000  # a fraction of a second, so that Ctrl-C is prompt
    ROW_WORK = 32  # the fixed cost of a row, in pairs


cdef class Band:
    """K_ij = Phi((e_j - e_i) / r_ij) within strata, r_ij^2 = |u_i - u_j|^2 + h2_i + h2_j.

    `u` is (q, n), where q may be 0. It holds O(n) numbers.
    """

    cdef aft_band band
    cdef Scratch rows
    cdef const Py_ssize_t[::1] order, stop, bounds
    cdef Py_ssize_t[:, ::1] tasks  # first row, last row, furthest partner
    cdef Py_ssize_t n, n_tasks, widest, tasks_between_checks
    cdef int n_threads
    cdef readonly Py_ssize_t n_pairs

    def __init__(self, const double[::1] e, const double[:, ::1] u, const double[::1] h2,
                 const Py_ssize_t[::1] bounds, double tolerance, int n_threads):
        cdef Py_ssize_t n = e.shape[0], q = u.shape[0], stride = band_stride(n)
        cdef const double *axes = &u[0, 0] if q else &h2[0]
        cdef double[::1] radius = np.empty(n)
        with nogil:
            fill_radii(axes, n, q, &h2[0], tolerance, n, &radius[0])
        self.order, self.stop = overlaps(e, radius, bounds, n_threads)
        self.n, self.bounds, self.n_threads = n, bounds, n_threads
        self.rows = Scratch((q + 2) * stride)
        self.band = aft_band(stride, q, self.rows.data, self.rows.data + stride,
                             self.rows.data + 2 * stride, <const ptrdiff_t*> &self.stop[0], 1,
                             tolerance)
        self.gather(&e[0], 1, self.rows.data)
        self.gather(&h2[0], 1, self.rows.data + stride)
        self.gather(axes, q, self.rows.data + 2 * stride)
        self.plan_tasks()

    cdef void gather(self, const double *source, Py_ssize_t m, double *target) noexcept:
        cdef Py_ssize_t block, n = self.n
        cdef int n_threads = threads_for(n * m, self.n_threads)
        for block in prange(0, n, 2048, nogil=True, num_threads=n_threads, schedule="static"):
            gather_rows(Strided(source, m, n), &self.order[block], min(2048, n - block),
                        target + block, self.band.stride, block + 2048 >= n)

    cdef scattered(self, const double *source, Py_ssize_t m):
        cdef Py_ssize_t i, k, n = self.n, stride = self.band.stride
        cdef const Py_ssize_t *order = &self.order[0]
        result = np.empty((m, n))
        cdef double[:, ::1] out = result
        cdef int n_threads = threads_for(n * m, self.n_threads)
        for k in prange(m, nogil=True, num_threads=n_threads):
            for i in range(n):
                out[k, order[i]] = source[k * stride + i]
        return result

    cdef plan_tasks(self):
        cdef Py_ssize_t i, first = 0, reach = 0, work = 0, total, n_parts = 64, target
        cdef Py_ssize_t longest = MAX_TASK_WORK // (4 + self.band.n_axes) * 4
        self.n_pairs = 0
        for i in range(self.n):
            self.n_pairs += self.stop[i] - i - 1
        total = self.n_pairs + ROW_WORK * self.n
        while n_parts > 1 and total // n_parts < MIN_TASK_WORK:
            n_parts //= 2
        target = min(total // n_parts + 1, longest)
        self.tasks = np.empty((total // target + 1, 3), np.intp)
        self.n_tasks, self.widest, self.tasks_between_checks = 0, 0, longest // target
        for i in range(self.n):
            work += self.stop[i] - i - 1 + ROW_WORK
            reach = max(self.stop[i], reach)
            # Tasks end on whole vectors, so that no two write to the same one.
            if (work >= target and (i + 1) % AFT_PAD == 0) or i == self.n - 1:
                self.tasks[self.n_tasks, 0] = first
                self.tasks[self.n_tasks, 1] = i + 1
                self.tasks[self.n_tasks, 2] = reach
                self.n_tasks += 1
                self.widest = max(band_stride(reach - first), self.widest)
                first, reach, work = i + 1, 0, 0

    cdef inline aft_task task(self, Py_ssize_t k, double *sums) noexcept nogil:
        return aft_task(self.tasks[k, 0], self.tasks[k, 1],
                        band_stride(self.tasks[k, 2] - self.tasks[k, 0]), sums)

    cdef double run(self, const double *vectors, const ptrdiff_t *counts, Py_ssize_t p,
                    double *pull, double *totals) except? -1:
        """Add the band's sums to `totals`: the products, or Gehan's if `counts` is NULL."""
        cdef Py_ssize_t m = 2 if counts == NULL else counts[0] + counts[1] + counts[2]
        cdef Py_ssize_t stride = self.band.stride, size = m * self.widest + AFT_PAD
        cdef Py_ssize_t first, slot, n_slots, k, i
        cdef int n_threads = min(self.n_threads, self.n_tasks)
        cdef Py_ssize_t depth = min(self.tasks_between_checks // (1 + m // 8), 2 ** 18 // size)
        cdef Py_ssize_t wave = min(n_threads * max(depth, 1), self.n_tasks)
        cdef Scratch scratch = Scratch(wave * size)
        cdef double *sums
        cdef double spread = 0
        cdef aft_task task
        for first in range(0, self.n_tasks, wave):
            n_slots = min(wave, self.n_tasks - first)
            for slot in prange(n_slots, nogil=True, num_threads=n_threads, schedule="dynamic"):
                sums = scratch.data + slot * size
                task = self.task(first + slot, sums + AFT_PAD)
                memset(sums, 0, (m * task.stride + AFT_PAD) * sizeof(double))
                if counts == NULL:
                    sums[0] = loops.gehan_pairs(&self.band, &task, vectors, vectors + stride,
                                                vectors + 2 * stride, p, pull)
                else:
                    loops.product_pairs(&self.band, &task, vectors, counts)
            for slot in range(n_slots):
                spread += scratch.data[slot * size]
                task = self.task(first + slot, scratch.data + slot * size + AFT_PAD)
                for k in range(m):
                    sums = totals + k * stride + task.first
                    for i in range(self.tasks[first + slot, 2] - task.first):
                        sums[i] += task.sums[k * task.stride + i]
            PyErr_CheckSignals()
        return spread

    cdef void add_beyond(self, const double *v, bint ahead, double *spare,
                         double *out) noexcept nogil:
        """Add K v (`ahead`) or K' v over the pairs outside the band, where K is 0 or 1."""
        cdef Py_ssize_t s, i, first, last
        cdef double total
        for s in range(self.bounds.shape[0] - 1):
            first, last, total = self.bounds[s], self.bounds[s + 1], 0
            if ahead:
                spare[last] = 0
                for i in range(last - 1, first - 1, -1):
                    total += v[i]
                    spare[i] = total
                    out[i] += spare[self.stop[i]]
            else:
                memset(spare + first, 0, (last + 1 - first) * sizeof(double))
                for i in range(first, last):
                    total += spare[i]
                    out[i] += total
                    spare[self.stop[i]] += v[i]

    def gehan(self, const double[:, ::1] x, const double[::1] weight, const uint8_t[::1] event):
        """Gehan's score, slope and objective, and each row's sum of weight * phi / r."""
        cdef Py_ssize_t n = self.n, p = x.shape[0], stride = self.band.stride
        cdef Scratch inputs = Scratch((p + 2) * stride), outputs = Scratch((p + 2) * stride, True)
        cdef double *w = inputs.data
        cdef double *term = outputs.data
        cdef double *degree = term + stride
        self.gather(&weight[0], 1, w)
        self.gather(&x[0, 0], p, w + 2 * stride)
        fill_event_weights(w, &event[0], &self.order[0], n, w + stride)
        cdef double objective = self.run(w, NULL, p, term + 2 * stride, term)
        objective += finish_gehan(&self.band, &self.bounds[0], self.bounds.shape[0] - 1, w, term, p)
        cdef Strided sorted_x = Strided(w + 2 * stride, p, stride)
        half = strided_cross(sorted_x, Strided(term + 2 * stride, p, stride), NULL, n,
                             self.n_threads)
        score = np.zeros(p)
        cdef double[::1] score_out = score
        loops.add_dots(term, sorted_x.data, stride, p, n, &score_out[0], 1)
        return score, half + half.T, objective, self.scattered(degree, 1)[0]

    def products(self, ahead, behind, near, double tie):
        """K ahead, K' behind and (phi / r) near, for three lists of (n,) or (m, n) arrays.

        Returns three arrays, each with its list's rows stacked. `tie` is K for two rows with
        r = 0 and equal residuals, and so for a row with itself where h = 0.
        """
        cdef Py_ssize_t n = self.n, stride = self.band.stride, m = 0, k, i
        cdef ptrdiff_t counts[3]
        cdef const double[:, ::1] block
        groups = [[np.atleast_2d(v) for v in group] for group in (ahead, behind, near)]
        for k in range(3):
            counts[k] = sum([len(v) for v in groups[k]])
        cdef Py_ssize_t n_steps = counts[0] + counts[1], total = n_steps + counts[2]
        cdef Scratch inputs = Scratch(total * stride)
        cdef Scratch outputs = Scratch((total + 2) * stride)
        for v in groups[0] + groups[1] + groups[2]:
            block = v
            self.gather(&block[0, 0], block.shape[0], inputs.data + m * stride)
            m += block.shape[0]
        cdef double *own = outputs.data + total * stride
        for i in range(n):
            own[i] = 0.5 if 2 * self.band.h2[i] > AFT_TINY_VARIANCE else tie
            own[stride + i] = own_density(self.band.h2[i])
        for k in range(total):
            loops.multiply(inputs.data + k * stride, own if k < n_steps else own + stride, NULL,
                           n, outputs.data + k * stride)
        for k in range(n_steps):
            self.add_beyond(inputs.data + k * stride, k < counts[0], own, outputs.data + k * stride)
        self.band.tie = tie
        self.run(inputs.data, counts, 0, NULL, outputs.data)
        result = self.scattered(outputs.data, total)
        return result[:counts[0]], result[counts[0]:n_steps], result[n_steps:]
