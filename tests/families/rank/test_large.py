"""Default fits to many events, which take the lattice."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import aftsmooth as aft
import job_data
from aftsmooth._core import machine
from aftsmooth._design import points
from aftsmooth._families.rank.large import pairs, search
from cases import assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::aftsmooth.DataWarning")


def plain(rng, n=2400, p=10):
    X, truth = rng.standard_normal((n, p)), np.full(p, 0.2)
    X[:, 0], X[:, 1] = rng.random(n) < 0.3, rng.gamma(2, 0.7, n)
    life, leave = 20 * np.exp(X @ truth) * rng.weibull(1.3, n), rng.uniform(0, 80, n)
    return job_data.Job(X, np.minimum(life, leave), life <= leave, {}, truth)


def rows_of(job, rows):
    roles = {role: values[rows] for role, values in job.roles.items()}
    return job._replace(X=job.X[rows], time=job.time[rows], event=job.event[rows], roles=roles)


def with_roles(job, **roles):
    return job._replace(roles=job.roles | roles)


@cache
def job_of(kind):
    rng = np.random.default_rng(0)
    job, panel = plain(rng), job_data.panel(rng, 4500)
    n, subject = len(job.time), panel.roles["subject"]
    if kind == "recurrent":
        return panel._replace(event=rng.random(len(subject)) < 0.027 * np.exp(-panel.X[:, 1] / 3))
    entry = rng.uniform(0, 8, n) * (rng.random(n) < 0.7)
    return {
        "plain": job,
        "clusters": with_roles(job, cluster=rng.integers(0, 25, n)),
        "weights": with_roles(job, weights=rng.lognormal(0, 0.6, n)),
        "offset": with_roles(job, offset=rng.normal(0, 0.2, n)),
        "strata": with_roles(job, strata=rng.geometric(0.15, n)),
        "rounded": job._replace(time=np.round(job.time / 3 + 1)),
        "entry": rows_of(with_roles(job, entry=entry), entry < job.time),
        "panel": panel,
        "panel in strata": with_roles(panel, strata=subject % 30),
        "crossing strata": with_roles(panel, strata=(subject + panel.roles["entry"] // 9) % 3),
    }[kind]


KINDS = ["plain", "clusters", "weights", "offset", "strata", "rounded", "entry"]
KINDS += ["panel", "panel in strata", "crossing strata", "recurrent"]


def fitted(job, **options):
    return aft.fit_arrays(*job.arrays, **job.roles, **options)


@cache
def on_lattice(kind, estimator="gehan"):
    fit = fitted(job_of(kind), estimator=estimator)
    assert "by lattice" in fit.summary()
    return fit


def assert_near(fit, other):
    assert_same_fit(fit, other, in_se=0.15, relative_se=0.1)
    assert np.median(np.abs(fit.se / other.se - 1)) < 0.03


@pytest.mark.parametrize(
    ("kind", "estimator"),
    [(kind, estimator) for kind in KINDS for estimator in ("gehan", "logrank")]
    + [(kind, "prentice") for kind in ("plain", "strata", "entry", "panel")]
    + [(kind, "buckley-james") for kind in ("plain", "weights", "strata", "rounded")],
)
def test_the_lattice_stays_near_pairs(kind, estimator):
    by_pairs = fitted(job_of(kind), estimator=estimator, evaluation="pairs")
    assert "by pairs" in by_pairs.summary()
    assert_near(on_lattice(kind, estimator), by_pairs)


@pytest.mark.parametrize("kind", KINDS)
def test_threads_and_row_order_change_nothing(kind):
    job = job_of(kind)
    assert_array_equal(*(fitted(job, n_threads=n_threads).cov for n_threads in (1, 3)))
    shuffled = rows_of(job, np.random.default_rng(1).permutation(len(job.time)))
    assert_same_fit(fitted(shuffled), on_lattice(kind), 1e-3, 1e-3)


@pytest.mark.parametrize("kind", ["plain", "entry", "panel"])
def test_units_change_nothing(kind):
    job, fit = job_of(kind), on_lattice(kind)
    scale = np.geomspace(1e-4, 1e4, job.X.shape[1])
    roles = {role: 365 * own if role == "entry" else own for role, own in job.roles.items()}
    other = fitted(job._replace(X=(job.X + 3) * scale, time=365 * job.time, roles=roles))
    assert np.abs((other.coef * scale - fit.coef) / fit.se).max() < 0.01
    assert_allclose(other.se * scale, fit.se, rtol=0.01)


@pytest.mark.parametrize("kind", ["clusters", "strata", "crossing strata", "recurrent"])
def test_the_size_of_blocks_and_tables_changes_nothing(monkeypatch, kind):
    whole = on_lattice(kind)
    monkeypatch.setattr(pairs, "_BLOCK_NUMBERS", 1)
    monkeypatch.setattr(pairs, "_LEAST_BLOCK_ROWS", 301)
    monkeypatch.setattr(pairs, "_TABLE_NUMBERS", 20_000)
    assert_same_fit(fitted(job_of(kind)), whole, 1e-4, 1e-4)


@pytest.mark.parametrize("kind", ["entry", "panel in strata"])
def test_rows_are_never_doubled_into_points(monkeypatch, kind):
    monkeypatch.setattr(points, "_as_points", lambda *_, **__: pytest.fail("points were made"))
    fit = fitted(job_of(kind))
    assert np.isfinite(fit.conf_int()).all()
    assert "lattice" in fit.summary()


@pytest.mark.parametrize("kind", ["rounded", "clusters", "entry", "panel in strata"])
def test_a_saved_fit_gives_the_same_answers(tmp_path, kind):
    fit = on_lattice(kind)
    fit.save(tmp_path / "fit")
    again = aft.load(tmp_path / "fit")
    assert again.summary() == fit.summary()
    assert_allclose(*(own.with_variance("sandwich").cov for own in (again, fit)), rtol=1e-6)
    assert_allclose(again.with_variance("sandwich").se, fit.se, rtol=0.01)


@pytest.mark.parametrize("kind", ["plain", "entry"])
def test_other_variance_methods_agree(kind):
    fit = on_lattice(kind)
    assert_allclose(fit.with_variance("monte-carlo", rng=0).se, fit.se, rtol=0.1)


@pytest.mark.parametrize("kind", ["clusters", "rounded", "entry", "panel"])
def test_the_check_is_that_of_a_fit_by_pairs(kind):
    fits = on_lattice(kind), fitted(job_of(kind), evaluation="pairs")
    ours, theirs = (fit.check().table() for fit in fits)
    assert_allclose(ours[["form_p", "spread_p"]], theirs[["form_p", "spread_p"]], atol=0.06)


def test_few_clusters_are_corrected_for_as_by_pairs():
    job = with_roles(job_of("plain"), cluster=np.random.default_rng(0).geometric(0.12, 2400))
    fit, by_pairs = fitted(job), fitted(job, evaluation="pairs")
    assert fit.df.max() < 20
    assert_allclose(fit.df, by_pairs.df, rtol=0.05)
    assert_near(fit, by_pairs)


def test_rare_lone_and_eventless_levels():
    job = job_of("plain")
    events, censored = np.flatnonzero(job.event), np.flatnonzero(~job.event)
    levels = np.zeros((len(job.time), 3))
    levels[events[:6], 0] = levels[events[6], 1] = levels[censored[:5], 2] = 1
    job = job._replace(X=np.hstack([job.X, levels]))
    fit, by_pairs = fitted(job), fitted(job, evaluation="pairs")
    assert "by lattice" in fit.summary()
    assert np.isnan(fit.se).tolist() == [False] * 11 + [True] * 2
    assert fit.df[10] == pytest.approx(by_pairs.df[10], rel=0.1)
    assert_allclose(fit.se[:10], by_pairs.se[:10], rtol=0.05)
    assert np.abs((fit.coef - by_pairs.coef) / by_pairs.se)[:11].max() < 0.15


def test_a_level_that_leaves_every_risk_set_warns():
    job = job_data.cohort(np.random.default_rng(154), n=15_000, event_share=0.11)
    with pytest.warns(aft.ConvergenceWarning):
        fit = fitted(job)
    assert np.abs((fit.coef - job.truth) / fit.se)[:-1].max() < 4


def test_a_search_that_fails_is_repeated_by_pairs(monkeypatch):
    expected = on_lattice("plain")
    monkeypatch.setattr(search, "_MOST_ROUNDS", 0)
    fit = fitted(job_of("plain"))
    assert "search repeated by pairs" in fit.diagnostics["stages"]
    assert "lattice" not in fit.summary()
    assert_near(fit, expected)


def test_a_score_that_few_events_rule_is_left_to_pairs():
    job, steep = job_of("plain"), aft.FlemingHarrington(30, 0)
    fit = fitted(job, estimator=steep)
    assert "lattice" not in fit.summary()
    assert_near(fit, fitted(job, estimator=steep, evaluation="pairs"))


@pytest.mark.parametrize("n", [1500, 4500])
def test_no_search_runs_away_with_many_levels(n):
    job = job_data.factor(np.random.default_rng(0), n, n_stores=30)
    fit = fitted(job)
    assert fit.converged
    assert fit.n_iter < 40
    assert np.abs((fit.coef - job.truth) / fit.se)[:6].max() < 4


def test_intervals_cover():
    covers = []
    for seed in range(120):
        job = plain(np.random.default_rng(seed))
        lower, upper = fitted(job).conf_int().T
        covers.append((lower < job.truth) & (job.truth < upper))
    assert 0.93 < np.mean(covers) < 0.97


def test_a_fit_shows_its_stage_only_when_asked_or_watched(capsys):
    fitted(job_of("panel"))
    assert capsys.readouterr() == ("", "")
    fitted(job_of("panel"), progress=True)
    assert "fit: 00:0" in capsys.readouterr().err


def test_the_memory_guard_knows_what_each_route_needs(monkeypatch):
    job = job_of("panel")
    monkeypatch.setattr(machine, "_SURELY_HELD", 0)
    monkeypatch.setattr(machine, "memory_limit", lambda: 10 * job.n_bytes)
    assert fitted(job).converged
    with pytest.raises(aft.InputError, match=r"GiB.*strata\(\).*default options"):
        fitted(job, evaluation="pairs")
    monkeypatch.setattr(machine, "memory_limit", lambda: 3 * job.n_bytes)
    with pytest.raises(aft.InputError, match="GiB"):
        fitted(job)


@pytest.mark.parametrize("n_rows", [3000, 12_000])
def test_the_refusal_of_thousands_of_levels_names_strata(n_rows):
    table = {"t": np.arange(1.0, n_rows + 1), "store": np.arange(n_rows) % 6000}
    with pytest.raises(aft.InputError, match=r"strata\("):
        aft.fit("Surv(t) ~ C(store)", table)
