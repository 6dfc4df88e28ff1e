"""Every public name has a numpydoc docstring, and its example runs."""

import doctest
import inspect
import re
from functools import cached_property
from typing import NoReturn

import numpy as np
import pytest

import aftsmooth as aft
from aftsmooth._core.compatibility import HOMES, by_public_name

NAMED = {
    **{name: getattr(aft, name) for name in aft.__all__ if name != "datasets"},
    **{name: by_public_name(name) for name in HOMES},
    **{f"plots.{name}": getattr(aft.plots, name) for name in aft.plots.__all__},
    **{name: getattr(aft.datasets, name) for name in aft.datasets.__all__},
    "AFTRegressor": aft.sklearn.AFTRegressor,
}
# Nobody calls these classes, so their fields are no parameters.
RETURNED = Exception, str, aft.Concordance, aft.CommonEffect, aft.HazardRatio, aft.WaldTest
MEMBERS = {
    f"{base.__name__}.{name}": member
    for own in filter(inspect.isclass, NAMED.values())
    for base in own.__mro__
    for name, member in vars(base).items()
    if base.__module__.startswith("aftsmooth")
    and name[0] != "_"
    and inspect.getattr_static(own, name) is member
    and (inspect.isfunction(member) or isinstance(member, property | cached_property))
}


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", text, re.DOTALL | re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("name", NAMED | MEMBERS)
def test_parameters_and_results_are_described(name):
    own = (NAMED | MEMBERS)[name]
    text = inspect.cleandoc(own.__doc__ or "")
    assert text
    is_function = inspect.isfunction(own)
    if is_function and own.__annotations__["return"] in (NoReturn, "NoReturn"):
        return
    is_settings = inspect.isclass(own) and not issubclass(own, RETURNED)
    if is_function or is_settings:
        listed = re.findall(r"^(\w[\w, ]*?)(?: :|$)", section(text, "Parameters"), re.MULTILINE)
        expected = {key for key in inspect.signature(own).parameters if key[0] != "_"} - {"self"}
        assert {key for line in listed for key in line.split(", ")} == expected
    if is_function:
        assert section(text, "Returns")
        assert name in MEMBERS or ">>>" in section(text, "Examples")


@pytest.mark.parametrize("name", [name for name, own in NAMED.items() if ">>>" in own.__doc__])
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(NAMED[name]), {"aft": aft, "np": np}, name, None, 0
    )
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0
