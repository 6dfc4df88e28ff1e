"""The cells of each study, and the fits made of each sample."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

import aftsmooth as aft

from . import designs, small_samples, spells, visits

as_published = partial(aft.fit_arrays, small_sample=False)
BUCKLEY_JAMES = {"estimator": "buckley-james", "max_iter": 30, "tol": 1e-3}


class Cell(NamedTuple):
    name: str
    sample: Callable  # rng -> data
    analyse: Callable  # data, rng -> results by method
    truth: dict  # by coefficient
    first: int = 0  # the position of the first of them


def _censored(design, percent, *arguments):
    return partial(designs.censored, design, percent, arguments)


def _monte_carlo(data, rng):
    options = {"smooth": False, "variance": aft.MonteCarlo(score_cov="plugin"), "rng": rng}
    names = {"Gehan": "gehan", "log-rank": "logrank", "Buckley-James": "buckley-james"}
    return {key: as_published(*data, estimator=name, **options) for key, name in names.items()}


def jin_shao_ying():
    for law, percent in product(("normal", "extreme value"), (0, 25, 50)):
        sample = _censored(designs.jin, percent, 100, law)
        yield Cell(f"{law}, n=100, {percent}%", sample, _monte_carlo, {"x1": 1, "x2": 1})


def _eight_variants(fit_to, data, rng):
    fit = fit_to(*data)
    return {
        f"{method} {draws} {label}": fit.with_variance(
            f"zeng-lin-{method.lower()}", perturbation=draws, score_cov=score_cov, rng=rng
        )
        for method, draws, (label, score_cov) in product(
            ("LS", "SV"),
            ("normal", "bernoulli"),
            (("direct", "influence"), ("bootstrap", "bootstrap")),
        )
    }


def zeng_lin():
    median = partial(_eight_variants, partial(aft.fit_quantile, small_sample=False))
    for n in (50, 100, 200):
        yield Cell(f"median, n={n}", partial(designs.heteroscedastic, n), median, {"x1": 1}, 1)
    logrank = partial(_eight_variants, partial(as_published, estimator="logrank", smooth=False))
    for law, n in product(("extreme value", "normal"), (100, 200)):
        sample = _censored(designs.zeng_lin, 25, n, law)
        yield Cell(f"{law}, n={n}, 25%", sample, logrank, {"x1": 1, "x2": -1})


def _classical_and_iterated(data, rng):
    return {
        "classical": as_published(*data, **BUCKLEY_JAMES, smooth=False, variance=None),
        "iterated": as_published(*data, **BUCKLEY_JAMES),
    }


def _one_step_and_rivals(data, rng):
    return {
        "one step": as_published(*data, **BUCKLEY_JAMES | {"max_iter": 1}),
        **_classical_and_iterated(data, rng),
        "Gehan": as_published(*data, smooth=False, variance=None),
        "log-rank": as_published(*data, estimator="logrank", smooth=False, variance=None, tol=0.01),
    }


def _wang_zhao_fu(sizes, analyse):
    for law, n, percent in product(designs.ERRORS, sizes, (25, 50)):
        sample = _censored(designs.jin, percent, n, law)
        yield Cell(f"{law}, n={n}, {percent}%", sample, analyse, {"x1": 1, "x2": 1})


def _importance(data, rng):
    variance = aft.ImportanceSampling(score_cov="events")
    # The smoothed fit only centres the first proposal; the estimate is the draws' mean.
    return {"importance": as_published(*data, estimator="logrank", variance=variance, rng=rng)}


def tian():
    for n, percent in product((200, 400), (0, 25, 50)):
        sample = _censored(designs.liver, percent, n)
        yield Cell(f"n={n}, {percent}%", sample, _importance, designs.LIVER_COEF)


def _clustered(scale, data, rng):
    X, time, event = data
    fit = partial(as_published, X / [1, scale], time, event, cluster=np.arange(len(X)) // 2)
    fits = {"iterated": fit(), "identity": fit(smooth=np.eye(2) / 50)}
    if scale > 1:
        fits["identity, multiplier"] = fits["identity"].with_variance(
            "multiplier", n_draws=100, rng=rng
        )
    return fits


def johnson_strawderman():
    for scale, dependence, percent in product((1, 500), (0, 1), (0, 25, 50)):
        name = f"x2/{scale}, theta={dependence}, {percent}%"
        sample = _censored(designs.gumbel_pairs, percent, 100, dependence)
        yield Cell(name, sample, partial(_clustered, scale), {"x1": -1, "x2": -0.5 * scale})


def _default(data, rng):
    return {"default": aft.fit_arrays(*data)}


def rounding():
    sizes, effects = (300, 2000, 20_000, 100_000), (0, 0.05, 0.3)
    cases = [(*case, "months") for case in product(sizes, effects, (1, 8))]
    cases += product((300, 20_000), (0.05,), (3,), ("months", "years", "strays"))
    for n, effect, p, form in cases:
        sample = partial(designs.rounded, n, effect, p, form)
        yield Cell(f"{form}, n={n}, effect {effect}, p={p}", sample, _default, {"x1": effect})


def _directed(direction, data, rng):
    return {
        name: aft.fit_arrays(*data, rounding=own)
        for name, own in (("default", direction), ("nearest", "nearest"))
    }


def rounding_direction():
    for direction, n, law in product(
        ("up", "down"), (300, 5000, 20_000), ("normal", "extreme value")
    ):
        sample, truth = partial(designs.tenure, n, direction, law), {"x1": 0.3, "x2": -0.2}
        yield Cell(f"{direction}, n={n}, {law}", sample, partial(_directed, direction), truth)


SMOOTHED = {"Gehan": "gehan", "log-rank": "logrank", "Buckley-James": "buckley-james"}


def _corrected_and_not(data, rng, names=tuple(SMOOTHED)):
    *arrays, options = data
    return {
        name + suffix: aft.fit_arrays(
            *arrays, estimator=SMOOTHED[name], small_sample=mode, **options
        )
        for name in names
        for suffix, mode in (("", "auto"), (", uncorrected", False))
    }


def _small_cell(name, design, *arguments):
    truth = dict(zip(("x1", "x2"), small_samples.EFFECTS, strict=False))
    return Cell(name, partial(design, *arguments), _corrected_and_not, truth)


def few_events():
    sizes = [(300, 10, 45), (500, 5, 25), (100, 10, 50), (600, 10, 120)]
    cases = [(*size, "extreme value") for size in sizes]
    cases += [(60, 2, 25, "logistic"), (200, 15, 75, "normal"), (250, 4, 150, "extreme value")]
    for n, p, events, law in cases:
        name = f"n={n}, p={p}, {events} events, {law}"
        yield _small_cell(name, small_samples.trial, n, p, events, law)
    yield _small_cell("case-cohort, 60 events", small_samples.case_cohort, 2000, 60, 120)
    yield _small_cell("strata, rounded, 60 events", small_samples.stratified_months, 200, 6, 60)


def few_units():
    for count, size in ((8, 25), (20, 10), (50, 4)):
        yield _small_cell(f"{count} clusters", small_samples.centres, count, size)
    for count in (5, 10, 20):
        yield _small_cell(f"{count} exposed of 300", small_samples.exposed, count, 300)
    yield _small_cell("a skewed covariate", small_samples.skewed, 200)
    yield _small_cell("inverse-probability weights", small_samples.inverse_weights, 150)
    yield _small_cell("n=30", small_samples.plain, 30)


def small_strata():
    for size, n in ((2, 200), (2, 2000), (5, 200), (12, 360), (30, 1500)):
        cell = _small_cell(f"strata of {size}, n={n}", small_samples.matched, size, n)
        yield cell._replace(analyse=partial(_corrected_and_not, names=("Gehan", "log-rank")))


def fixed_follow_up():
    sizes = [(200, 60), (1000, 150), (2000, 1400), (10_000, 500), (10_000, 3000)]
    for (n, events), (share, p) in product(sizes, [(0.5, 1), (0.1, 1), (0.25, 4)]):
        name = f"n={n}, {events} events, {share:.0%} exposed, p={p}"
        design = partial(small_samples.fixed_follow_up, n, events, share, p)
        yield Cell(name, design, _corrected_and_not, {"x1": small_samples.EFFECTS[0]})


def _rank_fits(data, rng):
    *arrays, options = data
    names = {"Gehan": "gehan", "log-rank": "logrank"}
    return {key: aft.fit_arrays(*arrays, estimator=name, **options) for key, name in names.items()}


SPELLS = {
    "light truncation": partial(spells.truncated, 0.6),
    "heavy truncation": partial(spells.truncated, 5),
    "the age scale": spells.age_scale,
    "a treatment switch": spells.switching,
    "visits": spells.visits,
    "recurrent events": spells.recurrent,
}


def start_stop():
    for n, (name, design) in product((200, 1000, 5000), SPELLS.items()):
        effects = spells.AGE_EFFECTS if design is spells.age_scale else spells.EFFECTS
        truth = dict(zip(("x1", "x2"), effects, strict=True))
        yield Cell(f"{name}, n={n}", partial(design, n), _rank_fits, truth)


_VISIT_TRUTH = dict(zip(("x1", "x2", "x3"), visits.EFFECTS, strict=True))
_SIZES_BY_SCHEME = {
    "one visit": (150, 600),
    "three visits": (100, 400, 3000),
    "six common visits": (1000,),
    "twice the visits in one arm": (400,),
}


def _interval_fits(rows, rng):
    """Beside the default fit to midpoints, or to the rounded times."""
    is_grouped, rival = "event" in rows, dict(rows)
    if not is_grouped:
        upper = rival.pop("upper")
        lower = np.maximum(rows["time"], rows.get("entry", 0))
        rival |= {
            "time": np.where(upper < np.inf, (lower + upper) / 2, lower),
            "event": upper < np.inf,
        }
    return {
        "Prentice": aft.fit_arrays(**rows, grouped=is_grouped),
        "log-rank": aft.fit_arrays(**rows, grouped=is_grouped, estimator="logrank"),
        "midpoints": aft.fit_arrays(**rival),
    }


def _interval_cell(name, design, *arguments, **options):
    return Cell(name, partial(design, *arguments, **options), _interval_fits, _VISIT_TRUTH)


def interval_censoring():
    for errors, (scheme, sizes) in product(visits.ERRORS, _SIZES_BY_SCHEME.items()):
        for n in sizes:
            yield _interval_cell(f"{errors}, {scheme}, n={n}", visits.visited, scheme, errors, n)
    yield _interval_cell("delayed entry, n=400", visits.entering_late, 400)
    yield _interval_cell("5 strata, n=400", visits.in_strata, 5, 400)


def grouped_times():
    for errors, n in product(("extreme value", "normal"), (200, 1000)):
        yield _interval_cell(f"{errors}, median of two steps, n={n}", visits.in_steps, errors, n)
        yield _interval_cell(
            f"{errors}, monthly panel, n={n}", visits.monthly_panel, n, errors=errors
        )


def sparse_intervals():
    for scheme, (n, p) in product(("one visit", "three visits"), ((40, 3), (100, 10), (100, 20))):
        yield _interval_cell(f"{scheme}, n={n}, p={p}", visits.visited, scheme, "normal", n, p=p)
    for stretch, share in ((8, "a tenth"), (14, "a twenty-fifth")):
        design = visits.visited, "three visits", "normal", 300
        yield _interval_cell(f"n=300, {share} fail", *design, stretch=stretch)
    for n_centres in (6, 10, 30):
        yield _interval_cell(f"{n_centres} centres of 25", visits.in_centres, n_centres)
    yield _interval_cell("20 strata, n=400", visits.in_strata, 20, 400)


STUDIES = {
    "jin-shao-ying": jin_shao_ying,
    "zeng-lin": zeng_lin,
    "wang-zhao-fu-1": partial(_wang_zhao_fu, (100, 200, 400), _one_step_and_rivals),
    "wang-zhao-fu-2": partial(_wang_zhao_fu, (50, 100), _classical_and_iterated),
    "tian": tian,
    "johnson-strawderman": johnson_strawderman,
    "rounding": rounding,
    "rounding-direction": rounding_direction,
    "few-events": few_events,
    "few-units": few_units,
    "fixed-follow-up": fixed_follow_up,
    "small-strata": small_strata,
    "start-stop": start_stop,
    "interval-censoring": interval_censoring,
    "grouped-times": grouped_times,
    "sparse-intervals": sparse_intervals,
}
