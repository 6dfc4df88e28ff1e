"""The one way in which a kernel takes working memory."""

cimport cython
from libc.stdint cimport uintptr_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from .loops cimport AFT_LEAST_ALLOCATION, aft_allocate

cdef enum:
    CACHE_LINE = 64
    # Fresh pages cost a small fit a tenth of its time, so a few small stacks wait for the next.
    SPARE_STACKS = 12
    SPARE_BYTES = 1 << 21

cdef Block *spare_stacks[SPARE_STACKS]
cdef int n_spare = 0
cdef cython.pymutex spare_lock


@cython.final
cdef class Scratch:
    """A stack of pieces that start on cache lines, freed when the object goes.

    Setting `top` back to an earlier value gives up all that was taken since, for the next
    taker. Only one thread takes: it hands each other thread a piece before a parallel loop.
    """

    def __cinit__(self):
        global n_spare
        self.top = Mark(&self.head, 0)
        with spare_lock:
            if n_spare:
                n_spare -= 1
                self.head.next = spare_stacks[n_spare]

    def __dealloc__(self):
        global n_spare
        cdef Block *block = self.head.next
        cdef size_t total = 0
        while block != NULL:
            total, block = total + block.size, block.next
        if total and total <= SPARE_BYTES and AFT_LEAST_ALLOCATION > 0:
            with spare_lock:
                if n_spare < SPARE_STACKS:
                    spare_stacks[n_spare], n_spare = self.head.next, n_spare + 1
                    self.head.next = NULL
        while self.head.next != NULL:
            block = self.head.next
            self.head.next = block.next
            free(block)

    cdef void *take(self, Py_ssize_t count, size_t size) except NULL nogil:
        cdef size_t n_bytes = round_up(max(count, 1) * size, CACHE_LINE)
        if self.top.used + n_bytes > self.top.block.size:
            make_room(self.top.block, n_bytes)
            self.top = Mark(self.top.block.next, 0)
        self.top.used += n_bytes
        return self.top.block.start + self.top.used - n_bytes

    cdef double *doubles(self, Py_ssize_t count) except NULL nogil:
        return <double*> self.take(count, sizeof(double))

    cdef double *zeros(self, Py_ssize_t count) except NULL nogil:
        return <double*> memset(self.doubles(count), 0, count * sizeof(double))

    cdef Py_ssize_t *indices(self, Py_ssize_t count) except NULL nogil:
        return <Py_ssize_t*> self.take(count, sizeof(Py_ssize_t))

    cdef void *copy(self, const void *values, size_t size) except NULL nogil:
        """To return a record by address: by value, only the GIL would show an error."""
        return memcpy(self.take(1, size), values, size)

    cdef int matrix(self, Matrix *out, Py_ssize_t n_rows, Py_ssize_t stride) except -1 nogil:
        out[0] = Matrix(self.doubles(n_rows * stride), n_rows, stride)
        return 0


cdef int make_room(Block *last_used, size_t n_bytes) except -1 nogil:
    """See that the next block holds `n_bytes`. Nothing in it is in use."""
    cdef Block *block = last_used.next
    if block != NULL:
        if block.size >= n_bytes:
            return 0
        last_used.next = block.next
        free(block)
    n_bytes = max(n_bytes, <size_t> AFT_LEAST_ALLOCATION)
    block = <Block*> aft_allocate(sizeof(Block) + CACHE_LINE + n_bytes)
    if block == NULL:
        with gil:
            raise MemoryError(f"Unable to allocate {n_bytes:,} bytes of working memory.")
    cdef char *start = <char*> (block + 1)
    block[0] = Block(last_used.next, start + (-<uintptr_t> start) % CACHE_LINE, n_bytes)
    last_used.next = block
    return 0
