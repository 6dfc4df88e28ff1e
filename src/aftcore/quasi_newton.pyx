"""Limited-memory BFGS directions, in the coordinates that are free to move."""

from .runtime cimport loops
from .scratch cimport padded
from .views cimport row

cdef enum:
    MEMORY = 24  # steps; more saved few evaluations on correlated columns
cdef double LEAST_COSINE = 1e-4  # between a step and its change of gradient


cdef inline double dot(const double *a, const double *b, Py_ssize_t n) noexcept nogil:
    cdef double total = 0
    loops.add_dots(a, b, 0, 1, n, &total, 1)
    return total


cdef inline void add_multiple(double factor, const double *values, Py_ssize_t n,
                              double *out) noexcept nogil:
    loops.combine(out, &factor, values, 0, 1, n, out)


cdef int take_history(Scratch scratch, Py_ssize_t size, double scale, History *out) except -1 nogil:
    scratch.matrix(&out.steps, MEMORY, padded(size))
    scratch.matrix(&out.changes, MEMORY, padded(size))
    scratch.matrix(&out.free_changes, MEMORY, padded(size))
    out.size, out.count, out.scale = size, 0, scale
    return 0


cdef void remember(History *history, const double *old_point, const double *new_point,
                   const double *old_gradient, const double *new_gradient) noexcept nogil:
    cdef double *step = row(history.steps, history.count % MEMORY)
    cdef double *change = row(history.changes, history.count % MEMORY)
    cdef Py_ssize_t k
    for k in range(history.size):
        step[k], change[k] = new_point[k] - old_point[k], new_gradient[k] - old_gradient[k]
    history.count += 1


cdef void fill_direction(History *history, const double *gradient, const double *is_free,
                         double *out) noexcept nogil:
    """`is_free` holds ones and zeros, and the gradient is zero where it is."""
    cdef Py_ssize_t n = history.size, n_kept = min(history.count, MEMORY), age, k, slot
    cdef double curvature[MEMORY]
    cdef double share[MEMORY]
    cdef double square
    cdef double *step
    cdef double *change
    cdef bint has_scale = False
    for k in range(n):
        out[k] = -gradient[k]
    for age in range(n_kept):
        slot = (history.count - 1 - age) % MEMORY
        step, change = row(history.steps, slot), row(history.free_changes, slot)
        loops.multiply(row(history.changes, slot), is_free, NULL, n, change)
        curvature[age], square = dot(step, change, n), dot(change, change, n)
        if not curvature[age] > 0 or (
                curvature[age] ** 2 < LEAST_COSINE ** 2 * square * dot(step, step, n)):
            curvature[age] = 0
            continue
        if not has_scale:
            history.scale, has_scale = curvature[age] / square, True
        share[age] = dot(step, out, n) / curvature[age]
        add_multiple(-share[age], change, n, out)
    for k in range(n):
        out[k] *= history.scale
    for age in range(n_kept - 1, -1, -1):
        if curvature[age] > 0:
            slot = (history.count - 1 - age) % MEMORY
            add_multiple(share[age] - dot(row(history.free_changes, slot), out, n) / curvature[age],
                         row(history.steps, slot), n, out)
    loops.multiply(out, is_free, NULL, n, out)
