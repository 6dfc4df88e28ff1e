"""How many threads and how much memory this process may use."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from . import _core
from ._errors import InputError

T = TypeVar("T")


class _Process:
    forked = False
    blas_lock = threading.Lock()
    blas_users = 0
    blas_limit: Any = None


class _Local(threading.local):
    serial = False


_local = _Local()


def _after_fork() -> None:
    # GNU OpenMP's thread pool does not survive a fork: a second thread would hang the child.
    _Process.forked = True
    _Process.blas_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _cgroup_numbers(*names: str) -> list[int]:
    numbers = []
    for name in names:
        try:
            with open(f"/sys/fs/cgroup/{name}") as file:
                numbers += [int(word) for word in file.read().split()]
        except (OSError, ValueError):  # no such file, or the limit is "max"
            return []
    return numbers


@cache
def _cpu_limit() -> float:
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else math.inf
    quota = _cgroup_numbers("cpu.max") or _cgroup_numbers(
        "cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"
    )
    return min(cpus, math.ceil(quota[0] / quota[1])) if quota and quota[0] > 0 else cpus


def thread_count(requested: int | None = None) -> int:
    """The threads for a kernel call. Ask at each call: a result may cross into a forked child."""
    if _Process.forked or not _core.HAS_OPENMP or _local.serial:
        return 1
    if requested is not None:
        return requested
    return int(min(_core.openmp_threads(), _cpu_limit()))


@contextmanager
def serial_kernels() -> Iterator[None]:
    """Keep this thread's kernels to one thread, where an executor supplies the parallelism."""
    before, _local.serial = _local.serial, True
    try:
        yield
    finally:
        _local.serial = before


def interruptible(shape: tuple[int, ...], kernel: Callable[..., T], *arguments: Any) -> T:
    """Call a kernel that sorts (p, n) data, and cannot look for Ctrl-C until it is done.

    A long call runs in a second thread. After Ctrl-C it finishes there, unseen.
    """
    if (shape[0] + 10) * shape[1] < 3e7:
        return kernel(*arguments)
    from concurrent.futures import ThreadPoolExecutor, wait

    pool = ThreadPoolExecutor(1)
    future = pool.submit(kernel, *arguments)
    pool.shutdown(wait=False)
    while not future.done():
        wait([future], 0.1)  # on Windows, only a wait with a time limit sees Ctrl-C
    return future.result()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its idle threads spin on the cores that the kernels need."""
    with _Process.blas_lock:
        if _Process.blas_users == 0:
            _Process.blas_limit = _thread_pools().limit(limits=1, user_api="blas")
        _Process.blas_users += 1
    try:
        yield
    finally:
        with _Process.blas_lock:
            _Process.blas_users -= 1
            if _Process.blas_users == 0:
                _Process.blas_limit.restore_original_limits()


@cache
def _memory_limit() -> int:
    limits = _cgroup_numbers("memory.max") + _cgroup_numbers("memory/memory.limit_in_bytes")
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits, default=2**38)


def require_memory(n_numbers: int, what: str, remedy: str) -> None:
    """Refuse a request for more doubles than the machine can hold."""
    if 8 * n_numbers > _memory_limit():
        raise InputError(
            f"{what} would need {8 * n_numbers // 2**20 / 1024:,.1f} GiB of memory, and the "
            f"limit here is {_memory_limit() / 2**30:,.1f} GiB. {remedy}"
        )


def show_config() -> None:
    """Print the vector instructions in use and the default number of threads."""
    from importlib.metadata import version

    print(f"aftsmooth {version('aftsmooth')}")
    print(f"vector build: {_core.current_build()} (this CPU runs {', '.join(_core.builds())})")
    print(f"OpenMP: {'yes' if _core.HAS_OPENMP else 'no'}")
    print(f"threads: {thread_count()}")
