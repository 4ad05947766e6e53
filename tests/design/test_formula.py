import string

import pytest
from formulaic import Formula
from hypothesis import given, settings
from hypothesis import strategies as st

from mmanova_ppl.design.formula.expansion import MAX_TERMS
from mmanova_ppl.design.formula.names import quoted
from mmanova_ppl.design.formula.parse import parse_formula, parse_terms
from mmanova_ppl.design.records import Variable
from mmanova_ppl.support.errors import MmanovaError

COLUMNS = [*string.ascii_lowercase, "yield", "class", "Sepal.Length", "mass (kg)", "N/P", "2020"]
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=200)


def written(formula):
    def show(variable):
        return f"C({variable.column})" if variable.form == "factor" else variable.name

    return " ".join(":".join(map(show, term)) for term in parse_formula(formula, COLUMNS).terms)


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("1", ""),
        ("1 + a", "a"),
        ("a*b*c", "a b c a:b a:c b:c a:b:c"),
        ("b:a + a + b + a:b", "a b b:a"),
        ("a/b/c", "a a:b a:b:c"),
        ("(a + b)/c", "a b a:b:c"),
        ("a*b - b:a", "a b"),
        ("C(a)*b - a:b", "C(a) b"),
        ("a*b*c - (a + b):c:d", "a b c a:b a:c b:c a:b:c"),
        ("(1|g) + (1 | a:b)", "C(g) C(a):C(b)"),
        ("(1|a/b)", "C(a) C(a):C(b)"),
        ("x + I(x**2) + I( x ^ 3 ) + I(x) + log(x)", "x I(x**2) I(x**3) log(x)"),
        ("yield*class", "yield class yield:class"),
        ("Sepal.Length + 2020 + C(2020)", "Sepal.Length 2020 C(2020)"),
        ("C(`N/P`) + log(`mass (kg)`) + I(`N/P`**2)", "C(N/P) log(mass (kg)) I(N/P**2)"),
        ("a +\n\tb", "a b"),
        ("factor(a) + as.factor(b) + (1|p|g) + (1||h)", "C(a) C(b) C(g) C(h)"),
        ("a + Error(b/a)", "a C(b) C(b):C(a)"),
        ("(x|g)", "C(g) C(g):x"),
        ("(0 + x|g) + (x - 1|h) + (-1 + x||i)", "C(g):x C(h):x C(i):x"),
        ("(x|a/b)", "C(a) C(a):x C(a):C(b) C(a):C(b):x"),
        ("scale(x) + poly(x, degree = 2) + ns(z, df=3)", "scale(x) poly(x, 2) ns(z, 3)"),
        ("(1|a) + (1|ide(a))", "C(a) ide(a)"),
        ("(a + b + c)^2", "a b c a:b a:c b:c"),
        ("(a + b + c)**3 - a:b", "a b c a:c b:c a:b:c"),
        ("x:(a + b)^2", "x:a x:b x:a:b"),
        ("a + b %in% a", "a b:a"),
        ("1|g", "C(g)"),
        ("x || g", "C(g) C(g):x"),
    ],
)
def test_terms_come_by_degree_and_then_as_written(right, terms):
    assert written(f"y ~ {right}") == terms


@pytest.mark.parametrize(
    ("right", "kept"),
    [
        ("a - 1", False),
        ("-1 + a", False),
        ("a + 0", False),
        ("a + -1", False),
        ("0 + a + 1", True),
        ("0 + x|g", True),
    ],
)
def test_the_intercept_is_removed_as_in_r(right, kept):
    assert parse_terms(right, COLUMNS).has_intercept == kept


def test_responses():
    assert parse_formula(" . ~ a", COLUMNS).responses is None
    assert parse_formula("yield + log(y) + `N/P` ~ a", COLUMNS).responses == (
        Variable("yield"),
        Variable("y", "log"),
        Variable("N/P"),
    )
    for bound in ("cbind", "mvbind"):
        assert parse_formula(f"{bound}(y, log(z)) ~ a", COLUMNS) == parse_formula(
            "y + log(z) ~ a", COLUMNS
        )
    assert parse_formula("0 + 1 ~ g", ["0", "1", "g"]).responses == (Variable("0"), Variable("1"))


@pytest.mark.parametrize("name", ["उपज", "ผลผลิต", "产量", "урожай", "µg", "°C", "lambda", "C", "I"])
def test_other_scripts_need_no_backticks(name):
    assert parse_terms(f"{name} + C({name})", [name]).terms == (
        (Variable(name),),
        (Variable(name, "factor"),),
    )


def test_accents_match_however_they_are_stored():
    assert parse_terms("anne\u0301e", ["année"]).terms == ((Variable("année"),),)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ yeild", "Did you mean `yield`"),
        ("y ~ (0|g)", "Nothing is left"),
        ("y ~ (1|p|g) + (0 + x|p|g)", "in one bracket"),
        ("y ~ ((1|a)|g)", "takes one `|`"),
        ("y ~ poly(x, z, degree=2)", "`poly(x, 2)*poly(z, 2)`"),
        ("y ~ poly(x, 2.5)", "`poly(x, k)`"),
        ("y ~ ns(x, 3, intercept=TRUE)", "no other options"),
        ("y ~ bs(x, df=2)", "from 1 to `df`"),
        ("y ~ log(poly(x, 2))", "a term of its own"),
        ("ns(y, 2) ~ a", "cannot be a response"),
        ("y ~ (1|I(x + 1))", "Only columns"),
        ("y ~ a:offset(x)", "no coefficient"),
        ("y ~ (offset(x)|g)", "no coefficient"),
        ("y ~ (1|a) + 1|g", "takes one `|`"),
        ("y ~ (1|log(x))", "Only columns"),
        ("y ~ 0", "no terms"),
        ("y ~ a:0", "a term of its own"),
        ("y ~ a - (1 + b)", "a term of its own"),
        ("y ~ (a + b)^c", "all pairs"),
        ("y ~ a - b", "does not come before"),
        ("y ~ mass (kg)", "Write it as `mass (kg)`"),
        ("y ~ N/P", "Write it as `N/P`"),
        ("y ~ a b", "missing after `a`"),
        ("y ~ a +", "lacks a column"),
        ("y ~ +", "lacks a column"),
        ("y ~ a * * b", "lacks a column"),
        ("y ~ (a + b", "do not pair up"),
        ("y ~ `a", "never closed"),
        ("y ~ ()", "empty brackets"),
        ("y ~ .", "alone on the left"),
        ("y ~ 2*a", "the number 2"),
        ("y ~ x**2", "I(x**2)"),
        ("y ~ I(x:z)", "`I(x*z)`"),
        ("y ~ I(x +)", "cannot have `)` after `I(x +`"),
        ("y ~ I(x", "do not pair up"),
        ("y ~ I(2*pi)", "uses no column"),
        ("y ~ I(a == 'b')", "only with numbers"),
        ("y ~ cars$x", "without `cars$`"),
        ("y ~ x > 2", "`I(x > 5)`"),
        ("y ~ sqrt(x, 2)", "`sqrt(x)`"),
        ("y ~ max(x, 0)", "`pmax`"),
        ("y ~ relevel(a, ref='b')", "Categorical"),
        ("y ~ te(x)", "`ns(x, 4)`"),
        ("y ~ C(a, Sum)", "no options"),
        ("y ~ b %% a", "`a/b`"),
        ("y ~ gamma(x)", "in the table"),
        ("y ~ cbind(a, b)", "the whole left side"),
        ("y - z + x ~ a", "joined by `+`"),
        ("y + z - x ~ a", "`I(y1 + y2)`"),
        (" ~ a", "joined by `+`"),
        ("y + y ~ a", "twice"),
        ("C(y) ~ a", "numeric"),
        ("y ~ a + y", "both sides"),
        ("y ~", "no terms"),
        ("y = a", "one `~`"),
        ("y ~ a ~ b", "one `~`"),
        (None, "must be text"),
    ],
)
def test_refusals_say_what_to_write(formula, advice):
    with pytest.raises(MmanovaError) as caught:
        parse_formula(formula, COLUMNS)
    assert advice in str(caught.value)


@pytest.mark.parametrize("wrapper", ["{}", "I({})", "C({})", "log({})", "{{{}}}"])
def test_text_is_never_evaluated(tmp_path, wrapper):
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    with pytest.raises(MmanovaError):
        parse_formula(f"y ~ {wrapper.format(code)}", COLUMNS)
    assert not list(tmp_path.iterdir())


WIDE = [f"v{index}" for index in range(5000)]
FULL = "(a*b*c*d*e*f*g*h)"


@pytest.mark.parametrize(
    ("right", "limit"),
    [
        ("*".join(WIDE[:60]), "500 terms"),
        ("+".join(WIDE[: MAX_TERMS + 1]), "500 terms"),
        ("*".join([FULL] * 1000), "500 terms"),
        (":".join(WIDE[:21]), "20 columns"),
        ("(" * 5000 + "a" + ")" * 5000, "30 deep"),
        ("a+" * 30_000 + "a", "50,000"),
        ("I(" * 5000 + "a" + ")" * 5000, "100 operations"),
        ("I(" + "a-" * 5000 + "a)", "100 operations"),
        ("I(" + "-" * 5000 + "a)", "100 operations"),
    ],
    ids=range(9),
)
def test_limits(right, limit):
    with pytest.raises(MmanovaError, match=limit):
        parse_formula(f"y ~ {right}", COLUMNS + WIDE)


def test_formulas_at_the_limits_are_read():
    parsed = parse_formula(f"{' + '.join(WIDE[500:])} ~ {' + '.join(WIDE[:500])}", WIDE)
    assert (len(parsed.responses), len(parsed.terms)) == (4500, MAX_TERMS)


EXPRESSIONS = st.recursive(
    st.sampled_from("abcde"),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["{} {} {}", "({}) {} ({})"]),
        inner,
        st.sampled_from("+*:/"),
        inner,
    ),
    max_leaves=7,
)


@SEEDED
@given(EXPRESSIONS)
def test_expansion_is_formulaic_s(right):
    theirs = {frozenset(factor.expr for factor in term.factors) for term in Formula(f"{right} - 1")}
    ours = {frozenset(each.column for each in term) for term in parse_terms(right, COLUMNS).terms}
    assert ours == theirs


@SEEDED
@given(st.text(min_size=1), st.sampled_from(["{}", "C({})", "log({})", "I({}**2)", "(1|{})"]))
def test_any_name_can_be_written(name, form):
    parsed = parse_formula(f"response ~ {form.format(quoted(name))}", ["response", name])
    assert [[variable.column for variable in term] for term in parsed.terms] == [[name]]


PIECES = st.sampled_from(
    [
        *"ab10.+-*/:|()~` ,",
        "C(",
        "I(",
        "log(",
        "**",
        "(1|",
        "yield",
        "||",
        "poly(",
        "Error(",
        "^2",
        "%in%",
    ]
)


@settings(SEEDED, max_examples=600)
@given(
    st.sampled_from(["y ~ ", "y ~ a", ""]), st.lists(PIECES, max_size=9).map("".join) | st.text()
)
def test_any_text_gives_terms_or_an_error(start, rest):
    try:
        parsed = parse_formula(start + rest, COLUMNS)
    except MmanovaError:
        return
    assert all(
        term and {name for x in term for name in x.columns} <= set(COLUMNS) for term in parsed.terms
    )
