"""Fits and predictions from many threads at once, which is the test of free-threaded builds."""

import pickle
import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import aftsmooth as aft
from cases import trial
from simulation import populations, spells, visits

N_THREADS = 8


def at_once(task):
    barrier, interval = threading.Barrier(N_THREADS), sys.getswitchinterval()

    def run(k):
        barrier.wait()
        return task(k)

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(N_THREADS) as pool:
            return list(pool.map(run, range(N_THREADS)))
    finally:
        sys.setswitchinterval(interval)


def fits_of_every_family(seed):
    rng, arrays = np.random.default_rng(seed), trial(300, seed)
    rows, formula = (
        populations.sample("confounded", 300, rng, competing=True)[0],
        "Surv(time, status) ~ trt + ns(x, df=2)",
    )
    *episodes, subjects = spells.visits(150, rng)
    options = {"exposure": "months_on_drug", "censor_time": "cutoff", "rng": seed, "n_draws": 20}
    results = [
        *(aft.fit_arrays(*arrays, estimator=own) for own in ("gehan", "logrank", "buckley-james")),
        aft.fit_arrays(*trial(3000, seed), n_threads=2),
        aft.fit_arrays(*arrays, variance=aft.Bootstrap(n_draws=20), rng=seed),
        aft.fit_arrays(*episodes, **subjects),
        aft.fit_arrays(**visits.visited("three visits", "normal", 300, rng)),
        aft.fit_path_arrays(*arrays, cv=2, rng=seed),
        aft.fit_quantile("time ~ x", rows),
        aft.fit_competing(formula, rows, censored=0),
        aft.fit_switching(
            "Surv(months, died) ~ arm",
            aft.datasets.load_crossover(),
            variance="bootstrap",
            **options,
        ),
    ]
    return np.concatenate([np.r_[own.coef, own.table().to_numpy().ravel()] for own in results])


def test_fits_from_many_threads_equal_those_from_one():
    alone = [fits_of_every_family(seed) for seed in range(2)]
    for k, found in enumerate(at_once(lambda k: fits_of_every_family(k % 2))):
        assert_array_equal(found, alone[k % 2])


def test_many_threads_may_share_one_result():
    X, time, event = trial(1500)

    def answers(fit):
        parts = fit.survival_interval(X[:3], [1, 2]), fit.residuals("deviance"), fit.check().p_value
        others = fit.adjusted(X[:50], {"x0": [0, 1]}).rmst(1), fit.with_variance("quadrature").se
        return np.concatenate(
            [np.ravel(own) for own in (*parts, *others, pickle.loads(pickle.dumps(fit)).se)]
        )

    shared, alone = aft.fit_arrays(X, time, event), answers(aft.fit_arrays(X, time, event))
    for found in at_once(lambda _: answers(shared)):
        assert_array_equal(found, alone)


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="Python has a GIL")
def test_the_package_leaves_the_gil_off():
    code = "import aftsmooth, sys; aftsmooth.fit_arrays; sys.exit(sys._is_gil_enabled())"
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)
