import math

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from epiopt import InputError
from epiopt.models.expressions import Constraint, Expression


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1 - 2 - 3", -4),
        ("8/2/2", 2),
        ("min(3, 1, 2) + max(1, 5)", 6),
        ("(1 < 2)*3", 3),
        ("cos(pi)", -1),
        ("lambda*β + I", 7),
        ("1/(1 + exp(2000))", 0),
    ],
)
def test_values(text, value):
    assert Expression.read("k", text).value({"lambda": 2, "β": 3, "I": 1}) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "len('a')",
        "__import__('os')",
        "x.y",
        "[1]",
        "2 x",
        "",
        "x = 1",
        "exp(1, 2)",
        "(" * 99 + "1" + ")" * 99,
        "1e999",
        "x+" * 60_000,
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_mathematics_is_refused_with_its_key(text):
    with pytest.raises(InputError, match=r"model\.equations\.x"):
        Expression.read("model.equations.x", text)


def test_a_python_function_reads_like_its_text():
    import numpy as np

    formula = Expression.read("k", lambda a, b: np.exp(-a) * b**2 - 1 / a)
    assert formula.value({"a": 2, "b": 3}) == pytest.approx(9 * math.exp(-2) - 0.5)


def test_a_chain_is_two_constraints():
    low, high = Constraint.read_all("k", "0 <= x <= 1")
    assert (low.excess.value({"x": 3}), high.excess.value({"x": 3})) == (-3, 2)


formulas = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("-{}".format, inner)
        | st.builds("{}/b".format, inner)
        | st.builds("sin({})**2".format, inner)
    ),
)


@given(formulas)
def test_formulas_agree_with_python_and_survive_writing(text):
    values, formula = {"a": 0.3, "b": -1.7}, Expression.read("k", text)
    expected = eval(text, {"sin": math.sin}, values)
    assert formula.value(values) == pytest.approx(expected, abs=1e-9)
    assert Expression.read("k", str(formula.tree)).value(values) == pytest.approx(expected, abs=1e-9)


@given(st.text("ab12.e+-*/^(),<=> []_'\n", max_size=30) | st.text(max_size=20))
@example("²")
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        formula = Expression.read("k", text)
    except InputError as error:
        assert error.key == "k"
    else:
        assert isinstance(formula.value(dict.fromkeys(formula.names, 1.5)), float)
