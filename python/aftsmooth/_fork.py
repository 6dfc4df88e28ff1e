"""Whether this process is a forked child, in which GNU OpenMP's second thread would hang."""

import os

_FORKED_WITHOUT_EXEC = 0x40  # among Linux's process flags


def _inherited_openmp() -> bool:
    """Whether a parent may have run libgomp, through another library, before we were imported."""
    try:
        with open("/proc/self/stat", "rb") as file:
            flags = int(file.read().rpartition(b")")[2].split()[6])
        if not flags & _FORKED_WITHOUT_EXEC:
            return False
        with open("/proc/self/maps", "rb") as file:
            return b"gomp" in file.read()
    except (OSError, ValueError, IndexError):  # not Linux
        return False


class Process:
    is_forked = _inherited_openmp()


def _after_fork() -> None:
    Process.is_forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
