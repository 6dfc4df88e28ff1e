"""Living in someone else's process: signals, forks, threads, pickles and imports."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

import aftsmooth as aft
from aftsmooth import _core
from cases import design_options, trial

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


def run_python(code, **environment):
    command, env = [sys.executable, "-c", code], os.environ | environment
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


@posix_only
@pytest.mark.parametrize(
    "options",
    [
        {"evaluation": "pairs", "smooth": aft.Heller(3.0)},
        {"evaluation": "pairs", "smooth": aft.Heller(3.0), "estimator": "logrank", "init": [0] * 3},
        {"variance": aft.MonteCarlo(n_draws=10**6)},
    ],
    ids=["Gehan pairs", "product pairs", "sweeps"],
)
def test_a_signal_stops_work_that_would_take_hours(options):
    def interrupt(*_):
        raise KeyboardInterrupt

    data, before = trial(10**6), signal.signal(signal.SIGALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_REAL, 2)
        with pytest.raises(KeyboardInterrupt):
            aft.fit_arrays(*data, **options)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def threaded_fit(seed=0):
    return aft.fit_arrays(*trial(20_000, seed), n_threads=2).cov


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_fit_after_its_parent():
    in_parent = threaded_fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(threaded_fit).get(120), in_parent)


def test_python_threads_can_fit_at_once():
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(threaded_fit, range(8))), [*map(threaded_fit, range(8))])


@pytest.mark.parametrize("transform", ["log", "identity"])
@pytest.mark.parametrize("smooth", [True, False])
def test_inputs_are_neither_changed_nor_kept(transform, smooth):
    (X, time, event), design = trial(), design_options(150) | {"counts": np.ones(150)}
    del design["strata"]  # which would make the fit copy every array anyway
    arrays = {"X": X, "time": time, "event": event, **design}
    for array in arrays.values():
        array.flags.writeable = False
    fit = aft.fit_arrays(**arrays, transform=transform, smooth=smooth)
    before = fit.with_variance("bootstrap", n_draws=10, rng=0).cov
    for array in arrays.values():
        array.flags.writeable = True
        array[...] = 0
    assert_array_equal(fit.with_variance("bootstrap", n_draws=10, rng=0).cov, before)


def test_a_formula_fit_pickles_whole():
    data, cut = aft.datasets.load_diabetic(), 20
    fit = aft.fit("Surv(time, status) ~ trt + I(age > cut) + np.log(risk)", data, strata="eye")
    loaded = pickle.loads(pickle.dumps(fit))
    assert cut == loaded._encoder.context["cut"]
    assert loaded.summary() == fit.summary()
    assert_array_equal(loaded.predict_survival(data, [12]), fit.predict_survival(data, [12]))
    assert_array_equal(*(r.with_variance("parzen", n_draws=10, rng=0).cov for r in (loaded, fit)))


def test_a_fit_on_arrays_imports_nothing_heavy():
    code = """
import sys, numpy as np, aftsmooth as aft
rng = np.random.default_rng(0)
print(aft.fit_arrays(rng.random((99, 2)), rng.random(99), np.ones(99)).converged)
print({"scipy", "pandas", "formulaic", "matplotlib", "sklearn", "tqdm"} & sys.modules.keys())
"""
    assert run_python(code).split() == ["True", "set()"]


def test_the_thread_count_follows_the_environment(capsys):
    assert "threads: 1\n" in run_python(
        "import aftsmooth; aftsmooth.show_config()", OMP_NUM_THREADS="1"
    )
    with threadpool_limits(1):
        aft.show_config()
    shown = capsys.readouterr().out
    assert "threads: 1\n" in shown
    assert f"vector build: {_core.builds()[0]}" in shown


def test_every_public_name_loads():
    assert all(getattr(aft, name) for name in aft.__all__)
