"""The sums over start-stop rows from which a Weibull fit takes its next step."""

from cython.parallel cimport prange, threadid
from libc.string cimport memset

from .dense cimport add_cross, add_up_rows, mirror_lower
from .loops cimport AFT_BLOCK
from .runtime cimport BLOCK_ROWS, loops, threads_for
from .scratch cimport Scratch, padded
from .small cimport array_of
from .views cimport Matrix, Strata, matrix_of, row, strata_of, stratum_of

cdef enum:
    MOST_PARTS = 32
cdef double LEAST_POWER = 300  # of e; a hazard so small is none, and its products stay normal


cdef struct Model:
    Matrix x, z
    const double *at_exit
    const double *at_entry
    const double *weight
    const double *level  # by stratum
    Strata strata
    double shape, unit


cdef void add_powers(Model model, const double *e, double sign, Py_ssize_t s, Py_ssize_t first,
                     Py_ssize_t n, Matrix powers) noexcept nogil:
    """Add sign * weight * H * log(H)^k to row k, where H is the cumulative hazard."""
    cdef double log_hazard[AFT_BLOCK]
    cdef double term[AFT_BLOCK]
    cdef Py_ssize_t i, k
    for i in range(n):
        term[i] = log_hazard[i] = max(model.shape * e[first + i] + model.level[s], -LEAST_POWER)
    loops.exponentials(term, n, LEAST_POWER)
    loops.multiply(term, model.weight + first, NULL, n, term)
    for k in range(3):
        loops.combine(row(powers, k), &sign, term, 0, 1, n, row(powers, k))
        loops.multiply(term, log_hazard, NULL, n, term)


cdef void add_part(Model model, Py_ssize_t first, Py_ssize_t last, double *room, double *squares,
                   double *mixed, double *sums) noexcept nogil:
    cdef Py_ssize_t p = model.x.n_rows, s, n, i, k
    cdef Matrix powers = Matrix(room, 3, padded(AFT_BLOCK)), scores
    cdef double of_z = model.unit - model.shape, of_x = -model.unit
    while first < last:
        s = stratum_of(model.strata, first)
        n = min(first + AFT_BLOCK, last, model.strata.bounds[s + 1]) - first
        for k in range(3):
            memset(row(powers, k), 0, n * sizeof(double))
        add_powers(model, model.at_exit, 1, s, first, n, powers)
        add_powers(model, model.at_entry, -1, s, first, n, powers)
        scores = Matrix(row(powers, 3), p, powers.stride)
        for k in range(p):
            loops.combine(NULL, &of_z, row(model.z, k) + first, 0, 1, n, row(scores, k))
            if model.unit:
                loops.combine(row(scores, k), &of_x, row(model.x, k) + first, 0, 1, n,
                              row(scores, k))
        add_cross(scores, scores, powers.data, 0, n, squares)
        loops.add_dots(row(powers, 1), scores.data, scores.stride, p, n, mixed, 1)
        loops.add_dots(powers.data, scores.data, scores.stride, p, n, sums + s * (p + 1), 1)
        for i in range(n):
            sums[s * (p + 1) + p] += row(powers, 1)[i]
            mixed[p] += row(powers, 2)[i]
        first += n


def weibull_sums(const double[:, ::1] x, const double[:, ::1] z, const double[::1] at_exit,
                 const double[::1] at_entry, const double[::1] weight, const Py_ssize_t[::1] bounds,
                 const double[::1] level, double shape, double unit, int n_threads):
    """Return the first two moments of the scores, integrated over each row's hazard.

    The cumulative hazard is H = exp(shape * e + level[stratum]), from a row's residual at its entry
    to that at its exit. The scores are s = (unit - shape) z - unit x, and log H. Returned are the
    (p, p) sum of s s', the (p + 1,) sum of log H times each score, and the (strata, p + 1) sums of
    the scores.
    """
    cdef Model model = Model(matrix_of(x), matrix_of(z), &at_exit[0], &at_entry[0], &weight[0],
                             &level[0], strata_of(bounds), shape, unit)
    cdef Py_ssize_t p = x.shape[0], n = x.shape[1], part
    cdef Py_ssize_t n_values = p * p + (1 + model.strata.count) * (p + 1)
    cdef Py_ssize_t n_parts = max(1, min(n // BLOCK_ROWS, n * p // (8 * n_values), MOST_PARTS))
    n_threads = min(threads_for(n * (8 + p * p / 8), n_threads), n_parts)
    cdef Scratch scratch = Scratch()
    cdef Matrix parts, rooms
    scratch.matrix(&parts, n_parts, padded(n_values))
    scratch.matrix(&rooms, n_threads, (p + 3) * padded(AFT_BLOCK))
    with nogil:
        for part in prange(n_parts, num_threads=n_threads, schedule="dynamic"):
            memset(row(parts, part), 0, n_values * sizeof(double))
            add_part(model, n * part // n_parts, n * (part + 1) // n_parts, row(rooms, threadid()),
                     row(parts, part), row(parts, part) + p * p, row(parts, part) + p * p + p + 1)
        add_up_rows(parts, n_values)
        mirror_lower(parts.data, p, parts.data)
    sums = array_of(parts.data + p * p + p + 1, (model.strata.count, p + 1))
    return array_of(parts.data, (p, p)), array_of(parts.data + p * p, p + 1), sums
