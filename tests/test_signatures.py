"""What `help`, an editor and mypy see of the public names."""

import inspect
import pickle

import pytest

import aftsmooth as aft
from cases import METHODS, trial

PUBLIC = {name: getattr(aft, name) for name in aft.__all__}
CLASSES = [
    own for own in PUBLIC.values() if inspect.isclass(own) and not issubclass(own, Exception)
]
FUNCTIONS = [
    *filter(inspect.isfunction, PUBLIC.values()),
    *(getattr(aft.plots, name) for name in aft.plots.__all__),
    *(
        function
        for own in CLASSES
        for name, function in inspect.getmembers(own, inspect.isfunction)
        if name[0] != "_" and function.__name__[0] != "_"
    ),
]


def options_of(function):
    parameters = inspect.signature(function).parameters.values()
    return {own.name: own.default for own in parameters if own.kind is own.KEYWORD_ONLY}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda own: own.__qualname__)
def test_every_option_is_spelt_out_with_a_type_and_a_default(function):
    for own in inspect.signature(function).parameters.values():
        assert own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)
        assert own.annotation is not own.empty or own.name == "self"
    assert inspect.Parameter.empty not in options_of(function).values()


def test_the_fits_agree_on_their_defaults():
    assert options_of(aft.fit).items() < options_of(aft.fit_arrays).items()
    assert options_of(aft.fit_quantile).items() < options_of(aft.fit).items()
    assert options_of(aft.fit_path).items() < options_of(aft.fit_path_arrays).items()
    assert all(options_of(aft.fit).get(k, v) == v for k, v in options_of(aft.fit_path).items())


def test_with_variance_takes_every_methods_settings():
    settings = {name for method in METHODS.values() for name in vars(method)}
    assert settings | {"rng", "progress"} == options_of(aft.Result.with_variance).keys()
    assert settings - options_of(aft.infer).keys() == {"score_cov"}


def test_a_misspelt_option_gets_the_nearest_name():
    X, time, event = trial(60)
    fit = aft.fit_arrays(X, time, event)
    for call, nearest in (
        (lambda: aft.fit_arrays(X, time, event, estimater=1), "estimator"),
        (lambda: aft.fit_quantile("y ~ x", {}, clusters=1), "cluster"),
        (lambda: aft.fit_path_arrays(X, time, event, penalty=1), "penalties"),
        (lambda: fit.predict_survival(X, 1, giben=1), "given"),
        (lambda: fit.concordance(X, times=1), "time"),
        (lambda: fit.with_variance("bootstrap", draws=9), "n_draws"),
    ):
        with pytest.raises(aft.InputError, match=f"Did you mean '{nearest}'"):
            call()


@pytest.mark.parametrize("named", [*CLASSES, aft.fit], ids=lambda own: own.__name__)
def test_the_source_can_be_found(named):
    assert f" {named.__name__}" in inspect.getsource(named)


def test_pickles_of_the_smaller_objects_name_no_file():
    fit = aft.fit_arrays(*trial(60))
    for own in (fit.wald_test(), fit.summary(), fit.concordance(), aft.Heller(), aft.fit):
        assert b"aftsmooth." not in pickle.dumps(own)
        assert pickle.loads(pickle.dumps(own)) == own
