import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from aftsmooth import _core

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--vector-build", choices=_core.builds(), help="the loops that all tests use")


def pytest_configure(config):
    _core.use_build(config.getoption("--vector-build") or _core.current_build())
    _core.use_waking_work(16384)  # so that samples of a test's size use threads too


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(params=_core.builds())
def build(request):
    """Runs a test once with each vector build that this CPU allows."""
    before = _core.current_build()
    _core.use_build(request.param)
    yield request.param
    _core.use_build(before)


@pytest.fixture
def default_build():
    """For a comparison with other processes, which know nothing of --vector-build."""
    before = _core.current_build()
    _core.use_build(_core.builds()[0])
    yield
    _core.use_build(before)
