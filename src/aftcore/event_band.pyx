"""The pairs that hold an event. Two censored rows add nothing to any rank score.

Rows lie in tiles of like residual, event indicator and bandwidth. Each event meets each tile of its
stratum: pair by pair if their intervals overlap, and otherwise through the tile's totals.
"""

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY
from libc.string cimport memset

from .dense cimport add_up_rows, fill_cross
from .overlaps cimport Points, fill_radii
from .loops cimport AFT_PAD, AFT_TILE, aft_band
from .pairs cimport ANY, FROM_EVENTS, TO_EVENTS, Flow, PairSums
from .runtime cimport check_signals, loops, threads_for
from .score cimport Point
from .scratch cimport Mark, padded, round_up
from .small cimport dot
from .sort cimport Item, Sorter, sort_items, take_sorter
from .views cimport Matrix, Rows, largest_stratum, row, stratum_size

cdef enum:
    # The matrices that a vector can be multiplied by, as `loops.tile_pairs` fills them.
    AHEAD = 0  # K
    BEHIND = 1  # K'
    NEAR = 2  # phi / r
    SPREAD = 3  # phi r

cdef enum:
    BATCH = 6  # events that meet a tile together, and so share the loads of its vectors
    LEAST_TILE = 32
    TILES_IN_A_STRATUM = 24  # at least, so that few pairs beyond the band are visited
    MOST_PARTS = 16
    PRIVATE_SUMS = 1 << 21  # doubles that the parts may hold between them
    WORK_BETWEEN_CHECKS = 1 << 28  # for Ctrl-C, in pairs times vectors
cdef double HEAVY = 1.5  # times the mean radius; such a row would widen a tile for all the others


cdef struct Tile:
    Py_ssize_t start, n  # n is a multiple of AFT_PAD
    Py_ssize_t first_event, last_event  # those of its stratum
    double low, high
    bint has_events

cdef struct Transfer:
    # Vectors in the tiles' order, one count of them for each kind of matrix.
    Matrix vectors
    Py_ssize_t counts[4]
    bint from_censored

cdef struct Room:
    # One thread's.
    Matrix matrices[4]  # BATCH rows of each kind
    double *pulled
    double *totals
    double *pushed


@cython.final
cdef class EventBand(PairSums):
    cdef aft_band band
    cdef Py_ssize_t n_places, n_events, n_tiles
    cdef Py_ssize_t *order  # the row in each place, or -1
    cdef Py_ssize_t *events  # their places
    cdef double *radius
    cdef Tile *tiles

    cdef int arrange(self, Points points, Rows rows, int n_threads) except -1 nogil:
        cdef Py_ssize_t n = rows.n, room = n + 4 * AFT_PAD * rows.strata.count, s, i
        self.memory.top = Mark(&self.memory.head, 0)
        self.rows, self.n_threads = rows, n_threads
        self.n_places = self.n_events = self.n_tiles = self.n_pairs = 0
        self.order, self.events = self.memory.indices(room), self.memory.indices(n)
        self.tiles = <Tile*> self.memory.take(n // LEAST_TILE + 4 * rows.strata.count, sizeof(Tile))
        cdef double *radius = self.memory.doubles(n)
        cdef Mark mark = self.memory.top
        cdef Sorter sorter
        take_sorter(self.memory, largest_stratum(rows.strata), &sorter)
        fill_radii(points, 0, n, radius)
        for s in range(rows.strata.count):
            self.tile_stratum(points.e, radius, s, sorter)
        self.memory.top = mark
        cdef Matrix own, u
        self.gathered(Matrix(<double*> points.e, 1, 0), &own)
        self.band.e = own.data
        self.gathered(Matrix(<double*> points.h2, 1, 0), &own)
        self.gathered(points.u, &u)
        self.band = aft_band(u.stride, u.n_rows, self.band.e, own.data, u.data, NULL, 1,
                             points.tolerance)
        self.radius = self.memory.doubles(self.n_events)
        for i in range(self.n_events):
            self.radius[i] = radius[self.order[self.events[i]]]
        return 0

    cdef void tile_stratum(self, const double *e, const double *radius, Py_ssize_t s,
                           Sorter sorter) noexcept nogil:
        cdef Py_ssize_t first = self.rows.strata.bounds[s], n = stratum_size(self.rows.strata, s)
        cdef Py_ssize_t size = max(LEAST_TILE, min(round_up(n // TILES_IN_A_STRATUM, 32), AFT_TILE))
        cdef Py_ssize_t first_event = self.n_events, first_tile = self.n_tiles, i, j, group
        cdef double limit = 0
        cdef Tile *tile
        for i in range(first, first + n):
            limit += radius[i] * HEAVY / n
        for i in range(first, first + n):
            group = 2 * self.rows.event[i] + (radius[i] > limit)
            sorter.items[i - first] = Item(e[i], 4 * i + group)
        sort_items(sorter, n)
        for group in range(4):
            tile = NULL
            for j in range(n):
                if sorter.items[j].tag & 3 != group:
                    continue
                i = sorter.items[j].tag >> 2
                if tile == NULL or tile.n == size:
                    tile, self.n_tiles = self.tiles + self.n_tiles, self.n_tiles + 1
                    tile[0] = Tile(self.n_places, 0, first_event, 0, INFINITY, -INFINITY, group > 1)
                tile.low = min(tile.low, e[i] - radius[i])
                tile.high = max(tile.high, e[i] + radius[i])
                if tile.has_events:
                    self.events[self.n_events], self.n_events = self.n_places, self.n_events + 1
                self.order[self.n_places], self.n_places, tile.n = i, self.n_places + 1, tile.n + 1
            while tile != NULL and tile.n % AFT_PAD:
                self.order[self.n_places], self.n_places, tile.n = -1, self.n_places + 1, tile.n + 1
        for j in range(first_tile, self.n_tiles):
            self.tiles[j].last_event = self.n_events
        self.n_pairs += n * (self.n_events - first_event)

    cdef int gathered(self, Matrix source, Matrix *out) except -1 nogil:
        cdef Py_ssize_t i, k
        cdef int n_threads = threads_for(self.n_places * source.n_rows, self.n_threads)
        self.memory.matrix(out, source.n_rows, padded(self.n_places))
        for k in prange(source.n_rows, num_threads=n_threads):
            for i in range(self.n_places):
                row(out[0], k)[i] = row(source, k)[self.order[i]] if self.order[i] >= 0 else 0.0
        return 0

    cdef void meet_batch(self, Tile tile, const Py_ssize_t *batch, Py_ssize_t n, Transfer pull,
                         Transfer push, Room room, double *pulled, Matrix pushed) noexcept nogil:
        cdef Py_ssize_t m = pull.vectors.n_rows, kind, b, k = 0, _
        cdef double weights[BATCH]
        for b in range(n):
            loops.tile_pairs(&self.band, self.events[batch[b]], tile.start, tile.n,
                             row(room.matrices[AHEAD], b), row(room.matrices[BEHIND], b),
                             row(room.matrices[NEAR], b),
                             row(room.matrices[SPREAD], b) if pull.counts[SPREAD] else NULL)
        if tile.has_events or pull.from_censored:
            memset(room.pulled, 0, m * n * sizeof(double))
            for kind in range(4):
                for _ in range(pull.counts[kind]):
                    loops.add_dots(row(pull.vectors, k) + tile.start, room.matrices[kind].data,
                                   room.matrices[kind].stride, n, tile.n, room.pulled + k, m)
                    k += 1
            for b in range(n):
                for k in range(m):
                    pulled[batch[b] * m + k] += room.pulled[b * m + k]
        k = 0
        for kind in range(3):
            for _ in range(push.counts[kind]):
                for b in range(n):
                    weights[b] = row(push.vectors, k)[self.events[batch[b]]]
                # Seen from the tile, K and K' change places.
                loops.combine(row(pushed, k) + tile.start, weights,
                              room.matrices[kind if kind == NEAR else 1 - kind].data,
                              room.matrices[0].stride, n, tile.n, row(pushed, k) + tile.start)
                k += 1

    cdef void meet_tile(self, Tile tile, Transfer pull, Transfer push, Room room, double *pulled,
                        Matrix pushed) noexcept nogil:
        cdef Py_ssize_t batch[BATCH]
        cdef Py_ssize_t n = 0, m = pull.vectors.n_rows, i, j, k
        cdef Py_ssize_t n_pulled = pull.counts[0] + pull.counts[1]
        cdef Py_ssize_t n_pushed = push.counts[0] + push.counts[1]
        cdef bint pulls = tile.has_events or pull.from_censored, is_before
        if not pulls and not push.vectors.n_rows:
            return
        for k in range(n_pulled):
            room.totals[k] = 0
            for j in range(tile.start, tile.start + tile.n if pulls else 0):
                room.totals[k] += row(pull.vectors, k)[j]
        memset(room.pushed, 0, n_pushed * sizeof(double))
        for i in range(tile.first_event, tile.last_event):
            is_before = self.band.e[self.events[i]] + self.radius[i] < tile.low
            if is_before or self.band.e[self.events[i]] - self.radius[i] > tile.high:
                for k in range(n_pulled):  # K is 1 one way, and 0 the other
                    pulled[i * m + k] += room.totals[k] * (is_before == (k < pull.counts[AHEAD]))
                for k in range(n_pushed):
                    if is_before != (k < push.counts[AHEAD]):
                        room.pushed[k] += row(push.vectors, k)[self.events[i]]
                continue
            batch[n], n = i, n + 1
            if n == BATCH:
                self.meet_batch(tile, batch, n, pull, push, room, pulled, pushed)
                n = 0
        if n:
            self.meet_batch(tile, batch, n, pull, push, room, pulled, pushed)
        for k in range(n_pushed):
            for j in range(tile.start, tile.start + tile.n):
                row(pushed, k)[j] += room.pushed[k]

    cdef double *exchange(self, Transfer pull, Transfer push, Matrix *pushed) except NULL nogil:
        """Each event's sums of `pull` over the rows, and each place's of `push` over the events."""
        cdef Py_ssize_t m = pull.vectors.n_rows, size = self.n_events * m, first = 0, part, t, k
        cdef Py_ssize_t n_parts = max(2, min(PRIVATE_SUMS // max(size, 1), MOST_PARTS))
        cdef double work = self.n_pairs * (8.0 + self.band.n_axes + m + push.vectors.n_rows)
        cdef Py_ssize_t n_waves = 1 + <Py_ssize_t> (work / <double> WORK_BETWEEN_CHECKS)
        cdef Py_ssize_t wave = max(n_parts, self.n_tiles // n_waves + 1)
        cdef int n_threads = min(threads_for(work / 16, self.n_threads), n_parts)
        cdef Matrix pulled
        cdef Room *rooms = <Room*> self.memory.take(n_threads, sizeof(Room))
        for t in range(n_threads):
            for k in range(4):
                self.memory.matrix(&rooms[t].matrices[k], BATCH, padded(AFT_TILE))
            rooms[t].pulled = self.memory.doubles(BATCH * m)
            rooms[t].totals = self.memory.doubles(m)
            rooms[t].pushed = self.memory.doubles(push.vectors.n_rows)
        pulled = Matrix(self.memory.zeros(n_parts * padded(size)), n_parts, padded(size))
        self.memory.matrix(pushed, push.vectors.n_rows, padded(self.n_places))
        memset(pushed.data, 0, pushed.n_rows * pushed.stride * sizeof(double))
        while first < self.n_tiles:
            if first:
                check_signals()
            for part in prange(n_parts, num_threads=n_threads, schedule="dynamic"):
                t = first + part
                while t < min(first + wave, self.n_tiles):
                    self.meet_tile(self.tiles[t], pull, push, rooms[threadid()],
                                   row(pulled, part), pushed[0])
                    t = t + n_parts
            first += wave
        add_up_rows(pulled, size)
        return pulled.data

    cdef int fill_products(self, Matrix vectors, const Py_ssize_t *counts, double tie, Flow flow,
                           Matrix out) except -1 nogil:
        if flow == ANY:
            with gil:
                raise ValueError("These pairs give only products that involve the events.")
        cdef Mark mark = self.memory.top
        cdef Transfer pull = nothing(), push = nothing()
        cdef Matrix pushed
        cdef Py_ssize_t i, k, m = vectors.n_rows
        self.gathered(vectors, &pull.vectors)
        for k in range(3):
            pull.counts[k] = counts[k]
        pull.from_censored, self.band.tie = flow == TO_EVENTS, tie
        if flow == FROM_EVENTS:
            pull, push = push, pull
        cdef double *pulled = self.exchange(pull, push, &pushed)
        for k in range(m):
            if flow != FROM_EVENTS:
                for i in range(self.rows.n):
                    row(out, k)[i] = 1.0
            for i in range(self.n_places if flow == FROM_EVENTS else 0):
                if self.order[i] >= 0:
                    row(out, k)[self.order[i]] = row(pushed, k)[i]
            for i in range(0 if flow == FROM_EVENTS else self.n_events):
                row(out, k)[self.order[self.events[i]]] = pulled[i * m + k]
        self.memory.top = mark
        return 0

    cdef int fill_gehan(self, Matrix x, Point *out, double *degree) except -1 nogil:
        """Events pull K w, G w, G (w x) and G r^2 w, and push their own weights by K' and G."""
        cdef Py_ssize_t p = x.n_rows, m = p + 3, n = self.n_places, i, j, k, place
        cdef Mark mark = self.memory.top
        cdef Transfer pull = nothing(), push = nothing()
        cdef Matrix sorted_x, weight, pushed, own_x, own_pull
        self.gathered(x, &sorted_x)
        self.gathered(Matrix(<double*> self.rows.weight, 1, 0), &weight)
        self.memory.matrix(&pull.vectors, m, weight.stride)
        for k in range(m):
            if 2 <= k < m - 1:
                loops.multiply(weight.data, row(sorted_x, k - 2), NULL, n, row(pull.vectors, k))
            else:
                loops.combine(weight.data, NULL, NULL, 0, 0, n, row(pull.vectors, k))
        pull.counts[:] = [1, 0, p + 1, 1]
        push.counts[:] = [0, 1, 1, 0]
        push.vectors, pull.from_censored, self.band.tie = Matrix(weight.data, 2, 0), True, 1
        cdef double *pulled = self.exchange(pull, push, &pushed)
        cdef double *term = row(pushed, 0)
        cdef double *own = row(pushed, 1)
        self.memory.matrix(&own_x, p, padded(self.n_events))
        self.memory.matrix(&own_pull, p, padded(self.n_events))
        out.objective = 0
        for i in range(self.n_events):
            place = self.events[i]
            term[place] -= pulled[i * m]
            own[place] += pulled[i * m + 1]
            out.objective += weight.data[place] * pulled[i * m + m - 1]
            for k in range(p):
                row(own_x, k)[i] = weight.data[place] * row(sorted_x, k)[place]
                row(own_pull, k)[i] = pulled[i * m + 2 + k]
        for i in range(n):
            term[i], own[i] = -weight.data[i] * term[i], weight.data[i] * own[i]
            if self.order[i] >= 0:
                degree[self.order[i]] = own[i]
        out.objective -= dot(term, self.band.e, n)
        memset(out.score, 0, p * sizeof(double))
        loops.add_dots(term, sorted_x.data, sorted_x.stride, p, n, out.score, 1)
        cdef double *between = self.memory.doubles(p * p)
        fill_cross(self.memory, own_x, own_pull, NULL, self.n_events, self.n_threads, between)
        fill_cross(self.memory, sorted_x, sorted_x, own, n, self.n_threads, out.slope)
        for j in range(p):
            for k in range(p):
                out.slope[j * p + k] -= between[j * p + k] + between[k * p + j]
        self.memory.top = mark
        return 0


cdef inline Transfer nothing() noexcept nogil:
    cdef Transfer transfer
    memset(&transfer, 0, sizeof(Transfer))
    return transfer
