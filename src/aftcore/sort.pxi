# A stable bucket sort. Residuals have a smooth density, so a bucket holds a row or two.

cdef struct Item:
    double key
    Py_ssize_t tag

cdef enum:
    FEW_ITEMS = 20
    MAX_BUCKETS = 65536
    # A longer input is first cut into pieces that fit the second-level cache.
    CACHED_ITEMS = 32768
    COARSE_BUCKETS = 512


cdef inline Py_ssize_t sort_space(Py_ssize_t n) noexcept nogil:
    """The doubles of scratch that `sort_items` needs."""
    return padded(2 * n + min(2 * n, MAX_BUCKETS) // 2 + 2)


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


cdef inline void sort_items(Item *items, Py_ssize_t n, double *scratch) noexcept nogil:
    sort_with(items, <Item*> scratch, <uint32_t*> (scratch + 2 * n), n)


cdef Py_ssize_t largest_stratum(const Py_ssize_t[::1] bounds) noexcept nogil:
    cdef Py_ssize_t s, largest = 0
    for s in range(bounds.shape[0] - 1):
        largest = max(bounds[s + 1] - bounds[s], largest)
    return largest


cdef inline int threads_for_strata(const Py_ssize_t[::1] bounds, int n_threads) noexcept nogil:
    # More threads than this would wait on the largest stratum, and each holds scratch for it.
    cdef Py_ssize_t n = bounds[bounds.shape[0] - 1], largest = max(largest_stratum(bounds), 1)
    return <int> max(1, min(threads_for(16.0 * n, n_threads), (n + largest - 1) // largest))
