"""Arithmetic in formulas: how it is read, under seeded fuzzing, and what it computes."""

import ast
import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmanova_ppl.design.formula.arithmetic import Reader
from mmanova_ppl.design.formula.names import r_number
from mmanova_ppl.design.formula.parse import parse_formula
from mmanova_ppl.design.terms.expressions import FUNCTIONS, SUMMARIES
from mmanova_ppl.support.errors import MmanovaError

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=200)
TABLE = dict(zip("xyz", np.random.default_rng(1).uniform(0.5, 2, (3, 6)), strict=True))
ARITHMETIC = st.recursive(
    st.sampled_from(["x", "z", "2", "0.5", "1e-1", "pi"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(["+", " - ", "*", "/", "**"]), inner)
        | st.builds(
            str.format, st.sampled_from(["({})", "-{}", "sqrt({})", "exp({})", "sin({})"]), inner
        )
    ),
    max_leaves=8,
)
PYTHON = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
PYTHON |= {ast.Pow: np.power, ast.USub: operator.neg}


def as_python_reads_it(node):
    """Python's precedence is R's for these operators."""
    if isinstance(node, ast.BinOp):
        return PYTHON[type(node.op)](as_python_reads_it(node.left), as_python_reads_it(node.right))
    if isinstance(node, ast.UnaryOp):
        return -as_python_reads_it(node.operand)
    if isinstance(node, ast.Call):
        return getattr(np, node.func.id)(as_python_reads_it(node.args[0]))
    return (TABLE | {"pi": np.pi})[node.id] if isinstance(node, ast.Name) else float(node.value)


def response(text):
    (variable,) = parse_formula(f"{text} ~ 1", list(TABLE)).responses
    return variable


@SEEDED
@given(ARITHMETIC)
def test_values_are_those_of_another_parser(text):
    text = f"y + {text}"
    with np.errstate(all="ignore"):
        expected = as_python_reads_it(ast.parse(text, mode="eval").body)
    variable = response(f"I({text})")
    np.testing.assert_allclose(variable.values(TABLE), expected, rtol=1e-12)
    assert response(variable.name) == variable


PIECES = st.sampled_from(
    [
        *"xz12.+-*/^:|()`,=<!&' e",
        *(f"{name}(" for name in [*FUNCTIONS, *SUMMARIES, "scale", "poly", "ns", "bs", "c"]),
        *["offset(", "ordered(", "splines::", "knots=", "df=", "raw=", "x=", "TRUE", "%%", "1e999"],
        *[")", "x)", ", 2)", "x", "__import__(", "lambda", "[0]"] * 3,
    ]
)


@settings(SEEDED, max_examples=600)
@given(
    st.sampled_from(
        ["y ~ {}", "y ~ I({})", "y ~ poly({})", "y ~ bs(x, {})", "{} ~ 1", "y | se({}) ~ x"]
    ),
    st.lists(PIECES, max_size=7).map("".join),
)
def test_any_text_is_refused_or_can_be_computed(form, text):
    try:
        parsed = parse_formula(form.format(text), list(TABLE))
    except MmanovaError:
        return
    variables = [each for term in parsed.terms for each in term]
    for variable in [*variables, *parsed.offsets, *(parsed.responses or ())]:
        assert variable.fitted(TABLE).values(TABLE).shape in ((), (6,))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(-x^2)", lambda x, z: -(x**2)),
        ("I(2^-x*z)", lambda x, z: 2**-x * z),
        ("x/z - 1", lambda x, z: x / z - 1),
        ("log(x, base = 10)", lambda x, z: np.log10(x)),
        ("I(z*x %% 1)", lambda x, z: z * (x % 1)),
        ("I(x - mean(x, na.rm=TRUE))", lambda x, z: x - x.mean()),
        ("scale(x)", lambda x, z: (x - x.mean()) / x.std(ddof=1)),
        ("scale(x, 1, FALSE)", lambda x, z: x - 1),
        (
            "ifelse(!x > 1 | z < 1 & x > 1.5, x, 0)",
            lambda x, z: x * ((x <= 1) | (z < 1) & (x > 1.5)),
        ),
        ("pmax(x, z, 1)", lambda x, z: np.max([x, z, x**0], axis=0)),
    ],
)
def test_r_s_operators_and_functions(text, expected):
    found = response(text).fitted(TABLE).values(TABLE)
    np.testing.assert_allclose(found, expected(TABLE["x"], TABLE["z"]))


def test_a_comparison_with_a_missing_value_is_missing():
    assert np.isnan(response("ifelse(x > 1, 1, 0)").values({"x": np.array([np.nan])})).all()


def test_names_are_written_as_r_writes_them():
    assert Reader("I( (a-1)**2/b*-c )").read().text == "I((a - 1)^2/b * -c)"
    numbers = [r_number(x) for x in (0.001, 1e-4, 1e5, 123456, 0.1 + 0.2, -2.5)]
    assert numbers == ["0.001", "1e-04", "1e+05", "123456", "0.3", "-2.5"]


def test_a_column_may_be_called_as_a_number_a_constant_or_a_call_is():
    columns = ["y", "x", "2020", "1", "pi", "sqrt(w)"]
    parsed = parse_formula("y ~ log(2020) + I(2020**2) + I(x - 1) + I(x*pi) + sqrt(w)", columns)
    found = [term[0].columns for term in parsed.terms]
    assert found == [("2020",), ("2020",), ("x",), ("x", "pi"), ("sqrt(w)",)]
