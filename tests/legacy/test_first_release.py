"""The first release's answers, which a later change may move only within the solver's precision."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from recorded_fits import FITS, RECORD, answers

RECORDED = json.loads(RECORD.read_text())


@pytest.mark.parametrize("name", FITS)
def test_the_answer_is_the_first_releases(name):
    actual, expected = answers(FITS[name], small_sample=False), RECORDED[name]
    for key in ("names", "converged"):
        assert actual[key] == expected[key]
    assert_allclose(np.subtract(actual["coef"], expected["coef"]) / expected["se"], 0, atol=0.01)
    assert_allclose(actual["se"], expected["se"], rtol=0.01)
