"""Peak memory, the wait for Ctrl-C, and the gain from a second thread."""

import multiprocessing
import signal
import statistics
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import aftsmooth as aft
from targets import wide_band
from workload import workload


def peak_memory_ratio(n):
    """The fit's peak extra memory over its input. The kernels allocate through NumPy too."""
    data = workload(n)
    tracemalloc.start()
    aft.fit_arrays(*data, n_threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / data.n_bytes


def longest_wait_for_a_signal(n, **options):
    """The longest time in a fit during which Python would not see Ctrl-C."""
    data, seen = workload(n), []
    signal.signal(signal.SIGALRM, lambda *_: seen.append(time.perf_counter()))
    seen.append(time.perf_counter())
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    aft.fit_arrays(*data, n_threads=2, **options)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return np.diff([*seen, time.perf_counter()]).max()


def _calls_a_second(n_threads, start_at):
    call, n_calls = wide_band(n_threads)[1], 0
    time.sleep(max(start_at - time.time(), 0))
    start = time.perf_counter()
    while time.perf_counter() < start + 0.4:
        call()
        n_calls += 1
    return n_calls / (time.perf_counter() - start)


def thread_gain_share():
    """What two threads add to the pair kernel's rate, over what two processes add."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:

        def rate(*thread_counts):
            starts = [time.time() + 0.1] * len(thread_counts)
            return sum(pool.map(_calls_a_second, thread_counts, starts))

        rate(1, 1)
        rounds = [(rate(1), rate(2), rate(1, 1)) for _ in range(25)]
    alone, threads, processes = map(statistics.median, zip(*rounds, strict=True))
    return (threads - alone) / (processes - alone)
