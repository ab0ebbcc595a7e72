import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsiac.io.toml.formula import Formula

X = np.linspace(-1, 1, 9)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("2*x^2 + 1", 2 * X**2 + 1),
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("SIN(Pi*X)", np.sin(np.pi * X)),
        (" 3×x² − π ", 3 * X**2 - np.pi),
        ("where(-0.5 < x <= 0.5, 1, 0)", (X > -0.5) & (X <= 0.5)),
        ("1 if x < 0 or not x < 1 else 2", np.where((X < 0) | (X >= 1), 1, 2)),
        ("(x > 0) - (x < 0)", np.sign(X)),
        ("9^9^9^9", np.inf),
    ],
)
def test_values_in_numpy_and_jax(text, wanted):
    formula = Formula(text, ("x",))
    np.testing.assert_allclose(formula({"x": X}), wanted, atol=1e-15)
    np.testing.assert_allclose(jax.jit(lambda x: formula({"x": x}))(X), wanted, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "cannot be read"),
        ("x.real", "only numbers"),
        ("[x for x in x]", "only numbers"),
        ("(lambda: 1)()", "only numbers"),
        ("open(x)", "function 'open' is unknown"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("y", "name 'y' is unknown"),
        ("2x", r"2\*x"),
        ("0,5*x", "decimals with a point"),
        ("x+" * 6000 + "x", "limit of 10,000"),
        ("-" * 5000 + "x", "deeper"),
    ],
    ids=lambda value: value[:24],
)
def test_anything_but_arithmetic_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Formula(text, ("x",))


@given(st.text("x1.e+-*/^()<=, ", max_size=8))
def test_any_text_gives_numbers_or_a_message(text):
    try:
        assert Formula(text, ("x",))({"x": X}).dtype == float
    except ValueError as error:
        assert str(error).startswith("In the formula")


def test_a_long_sum_is_not_too_deep():
    formula = Formula("+".join(f"x/{k}" for k in range(1, 1200)), ("x",))
    np.testing.assert_allclose(formula({"x": X}), X * np.sum(1 / np.arange(1, 1200)))


WORDS = [*"x12e()()+-*/^%<,:.[é", "0.5", "1e308", "pi", "==", "and", "not", "if", "else", "sin(", "max(", "True", "1j"]


@settings(max_examples=1000)
@given(st.lists(st.sampled_from(WORDS), max_size=9).map(" ".join))
def test_any_words_give_numbers_or_a_message(text):
    try:
        assert Formula(text, ("x",))({"x": X}).dtype == float
    except ValueError as error:
        assert str(error).startswith("In the formula")
