# Smoothed pairwise sums over a band.
#
# r_ij <= rho_i + rho_j, where rho_i^2 = |u_i|^2 + h_i^2. Each row gets the interval
# e_i +- CUT * rho_i; if two intervals miss each other, |e_j - e_i| / r_ij > CUT and Phi is the
# indicator to 4.1e-11. In order of left ends a row's partners are adjacent, and a row of high
# leverage lengthens its own run alone.

cdef enum:
    MIN_TASK_WORK = 30000
    MAX_TASK_WORK = 40000000
    ROW_WORK = 32  # the fixed cost of a row, in pairs


cdef void overlap_stratum(const double *e, const double *radius, Py_ssize_t first, Py_ssize_t n,
                          double *space, Py_ssize_t *order, Py_ssize_t *stop) noexcept nogil:
    cdef Item *items = <Item*> space
    cdef Py_ssize_t i, low, step
    cdef double right
    for i in range(n):
        items[i] = Item(e[first + i] - radius[first + i], first + i)
    sort_items(items, n, space + 2 * padded(n))
    for i in range(n):
        order[first + i] = items[i].tag
        right = e[items[i].tag] + radius[items[i].tag]
        low, step = i, 4
        while low + step < n and items[low + step].key <= right:
            low += step
            step *= 2
        while step > 1:
            step //= 2
            low += step * (items[min(low + step, n - 1)].key <= right)
        stop[first + i] = first + min(low + 1, n)


def overlaps(const double[::1] e, const double[::1] radius, const Py_ssize_t[::1] bounds,
             int n_threads):
    """Order the intervals e +- radius by left end; the i-th then meets i < j < stop[i]."""
    cdef Py_ssize_t s, largest = largest_stratum(bounds)
    cdef Py_ssize_t size = 2 * padded(largest) + sort_space(largest)
    n_threads = threads_for_strata(bounds, n_threads)
    cdef Scratch scratch = Scratch(n_threads * size)
    cdef double *space = scratch.data
    order, stop = np.empty(e.shape[0], np.intp), np.empty(e.shape[0], np.intp)
    cdef Py_ssize_t[::1] order_out = order, stop_out = stop
    for s in prange(bounds.shape[0] - 1, nogil=True, num_threads=n_threads, schedule="guided"):
        overlap_stratum(&e[0], &radius[0], bounds[s], bounds[s + 1] - bounds[s],
                        space + threadid() * size, &order_out[0], &stop_out[0])
    return order, stop


cdef class Band:
    """K_ij = Phi((e_j - e_i) / r_ij) within strata, r_ij^2 = |u_i - u_j|^2 + h2_i + h2_j.

    `u` is (q, n), where q may be 0, and `h2` may be None. It holds O(n) numbers.
    """

    cdef aft_band band
    cdef Scratch rows
    cdef const Py_ssize_t[::1] order, stop, bounds
    cdef Py_ssize_t[:, ::1] tasks  # first row, last row, furthest partner
    cdef Py_ssize_t n, n_tasks, widest
    cdef int n_threads
    cdef readonly Py_ssize_t n_pairs

    def __init__(self, const double[::1] e, const double[:, ::1] u, const double[::1] h2,
                 const Py_ssize_t[::1] bounds, double tolerance, int n_threads):
        cdef Py_ssize_t n = e.shape[0], q = u.shape[0], stride = padded(n), i, k
        cdef double[::1] radius = np.zeros(n) if h2 is None else np.array(h2)
        with nogil:
            for k in range(q):
                loops.multiply(&u[k, 0], &u[k, 0], &radius[0], n, &radius[0])
            for i in range(n):
                radius[i] = AFT_CUT * sqrt(radius[i]) + tolerance
        self.order, self.stop = overlaps(e, radius, bounds, n_threads)
        self.n, self.bounds, self.n_threads = n, bounds, n_threads
        self.rows = Scratch((q + 2) * stride)
        self.band = aft_band(stride, q, self.rows.data, self.rows.data + stride,
                             self.rows.data + 2 * stride, <const ptrdiff_t*> &self.stop[0], 1,
                             tolerance)
        self.gather(&e[0], 1, self.rows.data)
        if h2 is None:
            memset(self.rows.data + stride, 0, stride * sizeof(double))
        else:
            self.gather(&h2[0], 1, self.rows.data + stride)
        if q:
            self.gather(&u[0, 0], q, self.rows.data + 2 * stride)
        self.plan_tasks()

    cdef void gather(self, const double *source, Py_ssize_t m, double *target) noexcept:
        cdef Py_ssize_t block, i, k, n = self.n, stride = self.band.stride
        cdef const Py_ssize_t *order = &self.order[0]
        cdef int n_threads = threads_for(n * m, self.n_threads)
        for block in prange(0, n, 2048, nogil=True, num_threads=n_threads, schedule="static"):
            for k in range(m):
                for i in range(block, min(block + 2048, n)):
                    target[k * stride + i] = source[k * n + order[i]]
        for k in range(m):
            memset(target + k * stride + n, 0, (stride - n) * sizeof(double))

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
        cdef Py_ssize_t i, first = 0, reach = 0, work = 0, total, n_parts = 16, target
        self.n_pairs = 0
        for i in range(self.n):
            self.n_pairs += self.stop[i] - i - 1
        total = self.n_pairs + ROW_WORK * self.n
        while n_parts > 1 and total // n_parts < MIN_TASK_WORK:
            n_parts //= 2
        target = min(total // n_parts + 1, MAX_TASK_WORK // (4 + self.band.n_axes) * 4)
        self.tasks = np.empty((total // target + 1, 3), np.intp)
        self.n_tasks = self.widest = 0
        for i in range(self.n):
            work += self.stop[i] - i - 1 + ROW_WORK
            reach = max(self.stop[i], reach)
            if work >= target or i == self.n - 1:
                self.tasks[self.n_tasks, 0] = first
                self.tasks[self.n_tasks, 1] = i + 1
                self.tasks[self.n_tasks, 2] = reach
                self.n_tasks += 1
                self.widest = max(padded(reach - first + AFT_PAD), self.widest)
                first, reach, work = i + 1, 0, 0

    cdef double run(self, const double *vectors, const ptrdiff_t *counts, Py_ssize_t p,
                    double *pull, double *totals) except? -1:
        """Add the band's sums to `totals`: the products, or Gehan's if `counts` is NULL."""
        cdef Py_ssize_t m = 2 if counts == NULL else counts[0] + counts[1] + counts[2]
        cdef Py_ssize_t stride = self.band.stride, size = m * self.widest + AFT_PAD
        cdef Py_ssize_t wave, slot, n_slots, k, i, base
        cdef int n_threads = min(self.n_threads, self.n_tasks)
        cdef Scratch scratch = Scratch(n_threads * size)
        cdef double *sums
        cdef double spread = 0
        cdef aft_task task
        for wave in range(0, self.n_tasks, n_threads):
            n_slots = min(n_threads, self.n_tasks - wave)
            for slot in prange(n_slots, nogil=True, num_threads=n_threads, schedule="static"):
                sums = scratch.data + slot * size
                base = self.tasks[wave + slot, 0] // AFT_PAD * AFT_PAD
                task = aft_task(self.tasks[wave + slot, 0], self.tasks[wave + slot, 1], base,
                                padded(self.tasks[wave + slot, 2] - base), sums + AFT_PAD)
                memset(sums, 0, (m * task.stride + AFT_PAD) * sizeof(double))
                if counts == NULL:
                    sums[0] = loops.gehan_pairs(&self.band, &task, vectors, vectors + stride,
                                                vectors + 2 * stride, p, pull)
                else:
                    loops.product_pairs(&self.band, &task, vectors, counts)
            for slot in range(n_slots):
                sums = scratch.data + slot * size
                spread += sums[0]
                base = self.tasks[wave + slot, 0] // AFT_PAD * AFT_PAD
                sums += AFT_PAD
                for k in range(m):
                    for i in range(self.tasks[wave + slot, 2] - base):
                        totals[k * stride + base + i] += sums[i]
                    sums += padded(self.tasks[wave + slot, 2] - base)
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

    cdef inline double own_density(self, Py_ssize_t i) noexcept nogil:
        cdef double h2 = self.band.h2[i]
        return 1 / sqrt(4 * M_PI * h2) if 2 * h2 > AFT_TINY_VARIANCE else 0.0

    def gehan(self, const double[:, ::1] x, const double[::1] weight, const uint8_t[::1] event):
        """Gehan's score, slope and objective, and each row's sum of weight * phi / r."""
        cdef Py_ssize_t n = self.n, p = x.shape[0], stride = self.band.stride, i
        cdef Scratch inputs = Scratch((p + 2) * stride)
        cdef Scratch outputs = Scratch((p + 5) * stride + 1, True)
        cdef double *w = inputs.data
        cdef double *failed = w + stride
        cdef double *term = outputs.data
        cdef double *degree = term + stride
        cdef double *at_risk = term + 2 * stride
        cdef double *passed = term + 3 * stride
        cdef double *pull = term + 4 * stride
        self.gather(&weight[0], 1, w)
        self.gather(&x[0, 0], p, w + 2 * stride)
        for i in range(stride):
            failed[i] = w[i] * event[self.order[i]] if i < n else 0
        cdef double objective = self.run(w, NULL, p, pull, term)
        cdef Strided sorted_x = Strided(w + 2 * stride, p, stride)
        half = strided_cross(sorted_x, Strided(pull, p, stride), NULL, n, self.n_threads)
        slope = strided_cross(sorted_x, sorted_x, degree, n, self.n_threads) - half - half.T
        score = np.zeros(p)
        cdef double[::1] score_out = score
        cdef double own
        with nogil:
            self.add_beyond(w, True, pull, at_risk)
            self.add_beyond(failed, False, pull, passed)
            for i in range(n):
                term[i] += failed[i] * at_risk[i] - w[i] * passed[i]
                own = 2 * failed[i] * w[i] * self.own_density(i)
                degree[i] += own
                objective += own * self.band.h2[i] - term[i] * self.band.e[i]
            loops.add_dots(term, sorted_x.data, stride, p, n, &score_out[0], 1)
        return score, slope, objective, self.scattered(degree, 1)[0]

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
        cdef Scratch outputs = Scratch((total + 2) * stride + 1)
        for v in groups[0] + groups[1] + groups[2]:
            block = v
            self.gather(&block[0, 0], block.shape[0], inputs.data + m * stride)
            m += block.shape[0]
        cdef double *own = outputs.data + total * stride
        for i in range(n):
            own[i] = 0.5 if 2 * self.band.h2[i] > AFT_TINY_VARIANCE else tie
            own[stride + i] = self.own_density(i)
        for k in range(total):
            loops.multiply(inputs.data + k * stride, own if k < n_steps else own + stride, NULL,
                           n, outputs.data + k * stride)
        for k in range(n_steps):
            self.add_beyond(inputs.data + k * stride, k < counts[0], own, outputs.data + k * stride)
        self.band.tie = tie
        self.run(inputs.data, counts, 0, NULL, outputs.data)
        result = self.scattered(outputs.data, total)
        return result[:counts[0]], result[counts[0]:n_steps], result[n_steps:]
