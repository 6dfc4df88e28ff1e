"""Peak memory, the wait for Ctrl-C, and the gain from a second thread."""

import multiprocessing
import re
import signal
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import aftsmooth as aft
from targets import wide_band
from workload import workload


def _resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _peak_over_input(fit, make_data):
    fit(*workload(500))  # so that the imports do not count
    data = make_data()
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
    before = _resident("VmRSS")
    fit(*data, n_threads=2)
    return (_resident("VmHWM") - before) / data.n_bytes


def peak_memory_ratio(fit, make_data):
    """A fit's peak extra resident memory over its input, in a new process. It needs Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_over_input, fit, make_data).result()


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
