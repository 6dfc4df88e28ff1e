"""A stable bucket sort. Residuals have a smooth density, so a bucket holds a row or two."""

from libc.string cimport memset

from .scratch cimport padded

cdef enum:
    FEW_ITEMS = 20  # insertion is quicker up to here
    # A longer input is first cut into pieces that fit the second-level cache.
    CACHED_ITEMS = 32768
    COARSE_BUCKETS = 512


cdef int take_sorter(Scratch scratch, Py_ssize_t capacity, Sorter *out) except -1 nogil:
    out.items = <Item*> scratch.take(capacity, sizeof(Item))
    out.spare = <Item*> scratch.take(padded(capacity), sizeof(Item))
    out.counts = <uint32_t*> scratch.take(2 * min(capacity, CACHED_ITEMS), sizeof(uint32_t))
    return 0


cdef inline void insert_items(const Item *source, Item *target, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef Item item
    for i in range(n):
        item = source[i]
        j = i
        while j > 0 and target[j - 1].key > item.key:
            target[j] = target[j - 1]
            j -= 1
        target[j] = item


cdef inline Py_ssize_t bucket_of(double key, double low, double scale,
                                 double last) noexcept nogil:
    cdef double position = (key - low) * scale
    # Written so that a NaN also lands in range.
    return <Py_ssize_t> (position if position < last else last)


cdef void sort_with(Item *items, Item *spare, uint32_t *counts, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j, bucket, n_buckets
    cdef uint32_t total = 0, count, fullest = 0
    cdef double low, high, scale, last
    if n <= FEW_ITEMS:
        insert_items(items, items, n)
        return
    low = high = items[0].key
    for i in range(n):
        low = min(items[i].key, low)
        high = max(items[i].key, high)
    if not high > low:
        return
    n_buckets = 2 * n if n <= CACHED_ITEMS else COARSE_BUCKETS
    last = n_buckets - 1
    scale = last / (high - low)
    memset(counts, 0, n_buckets * sizeof(uint32_t))
    for i in range(n):
        counts[bucket_of(items[i].key, low, scale, last)] += 1
    for bucket in range(n_buckets):
        count = counts[bucket]
        counts[bucket] = total
        total += count
        fullest = max(count, fullest)
    if fullest == n:  # the range overflowed or underflowed
        return
    for i in range(n):
        bucket = bucket_of(items[i].key, low, scale, last)
        spare[counts[bucket]] = items[i]
        counts[bucket] += 1
    if fullest <= FEW_ITEMS:
        insert_items(spare, items, n)
        return
    i = 0
    while i < n:
        bucket = bucket_of(spare[i].key, low, scale, last)
        j = i + 1
        while j < n and bucket_of(spare[j].key, low, scale, last) == bucket:
            j += 1
        if j - i > FEW_ITEMS:
            sort_with(spare + i, items + i, counts, j - i)
        insert_items(spare + i, items + i, j - i)
        i = j


cdef void sort_items(Sorter sorter, Py_ssize_t n) noexcept nogil:
    sort_with(sorter.items, sorter.spare, sorter.counts, n)
