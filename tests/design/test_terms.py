import pytest

from aftsmooth._design.formula import terms
from aftsmooth._design.formula.quoting import as_code


@pytest.mark.parametrize("text", ["a", "b + a+b", "`a b` + _c2 + `a` + a", "x.1 + log", "é + a"])
def test_a_plain_sum_is_read_as_the_parser_reads_it(text, monkeypatch):
    (code,) = as_code(text)
    quick = terms.right_side(code, lambda _: [])
    monkeypatch.setattr(terms, "_sum_of_names", lambda _: None)
    assert quick == terms.right_side(code, lambda _: [])


@pytest.mark.parametrize("code", ["a + 1", "a +", "a + b:c", "a + .", "a in b", "lambda", "a.b"])
def test_anything_else_goes_to_the_parser(code):
    assert terms._sum_of_names(code) is None
