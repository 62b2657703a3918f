import pickle
import re

import pytest

from jaxmix._errors import FormulaError
from jaxmix._formulas import parse_formula


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("~ 1", ["1"]),
        ("a", ["1", "a"]),
        ("~ -1 + a", ["a"]),
        ("~ 0 + offset(a)", []),
        ("~ a:b + c + b:a", ["1", "c", "a:b"]),
        ("~ a * b - a", ["1", "b", "a:b"]),
        ("~ (a + b + c)^2", ["1", "a", "b", "c", "a:b", "a:c", "b:c"]),
        ("~ (a + b)**999", ["1", "a", "b", "a:b"]),
        ("~ (1 + a) * b", ["1", "a", "b", "a:b"]),
        ("~ a/b", ["1", "a", "a:b"]),
        ("~ b %in% a", ["1", "a:b"]),
        ("~ c * b %in% a", ["1", "c", "a:b", "c:a:b"]),
        ("~ I(x^2) + I( x**2 ) + I((x/1000)^2)", ["1", "I(x ** 2)", "I((x / 1000) ** 2)"]),
        ("~ splines::ns(x,df=3)", ["1", "ns(x, df=3)"]),
        ("~ scale(x, scale = FALSE)", ["1", "scale(x, scale=False)"]),
        ('~ I(h == "wood" & !x > 0)', ["1", "I((h == 'wood') & ~(x > 0))"]),
        ("~ I(k %in% 1:3) + I(2 * k %% 3)", ["1", "I(k in 1:3)", "I(2 * (k % 3))"]),
        ("~ `a` + a + log(`wind (m/s)`) + `a:b`", ["1", "a", "log(`wind (m/s)`)", "`a:b`"]),
        ("~ a +\n  b", ["1", "a", "b"]),
    ],
)
def test_terms_and_that_they_read_back(text, terms):
    assert list(parse_formula(text).terms) == terms
    assert list(parse_formula(" + ".join(["0", *terms])).terms) == terms


@pytest.mark.parametrize(
    ("text", "variables"),
    [
        ("~ b + log(a):b + offset(log(area))", ("b", "a", "area")),
        ("~ a + b - b", ("a",)),
        ("~ log(veg.height) + I(x.1 - x.1.mean())", ("veg.height", "x.1")),
        ("~ scale(scale) + exp(exp) + C(C) + offset", ("scale", "exp", "C", "offset")),
        ("~ class + I(lambda * in) + log(None)", ("class", "lambda", "in", "None")),
        ("~ sin(pi * T) + poly(x, 2, raw=T)", ("T", "x")),
        ("~ pi + log(`pi`) + `a | b ~ c` + höhe", ("pi", "a | b ~ c", "höhe")),
    ],
)
def test_variables(text, variables):
    assert parse_formula(text).variables == variables


def test_formulas_are_cached_hashable_and_can_be_pickled():
    formula = parse_formula("~ log(x) + I(x > 0)")
    assert parse_formula("~ log(x) + I(x > 0)") is formula
    assert {formula: 1}[pickle.loads(pickle.dumps(formula))] == 1
    assert formula != parse_formula("~ x")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~ x + x^2", "means plain x, .* write I(x^2)"),
        ("~ log(x)**3", "means plain log(x), .* write I(log(x)^3)"),
        ("~ (a:b)^2", "means plain a:b, .* write I((a * b)^2)"),
        ("~ (a + b)^2^2", "power of a power"),
        ("~ x^0.5", "write I(x^0.5)"),
        ("~ x + 1 | site", "has its own brackets"),
        ("~ (| g)", "must say what varies"),
        ("~ (1 | a + b)", "a term each"),
        ("~ .", "Name each covariate"),
        ("count ~ x", "left-hand side"),
        ("~ date ~ elev", "'~ a' for detection and '~ b' for abundance"),
        ("~", "Write '~ 1'"),
        ("", "Write '~ 1'"),
        ("~ a +", "ends too soon"),
        ("~ log(a", "ends too soon"),
        ("~ a)", "is out of place"),
        ("~ wind speed", "backticks"),
        ("~ `wind", "not closed"),
        ("~ x / 1000", "inside I()"),
        ("~ x > 0", "I(x > 0)"),
        ("~ (a - 1)", "outside all brackets"),
        ("~ I(0 < x < 1)", "cannot be chained"),
        ("~ a:offset(b)", "cannot be part of an interaction"),
        ("~ a * offset(b)", "cannot be part of an interaction"),
        ("~ a - offset(b)", "taken away"),
        ("~ I(2 * offset(b))", "cannot go inside"),
        ("~ log(poly(x, 2))", "cannot go inside"),
        ("~ sclae(x)", "Did you mean 'scale'"),
        ("~ scale(x, centre=TRUE)", "Did you mean 'center'"),
        ("~ poly(x, z)", "degree in poly() must be a whole number"),
        ("~ bs(x, df=4, knots=1)", "not both"),
        ("~ relevel(h)", "needs ref"),
        ("~ C(h, contr.nope)", "not a known coding"),
        ("~ sqrt(x, 2)", "takes 1 value"),
        ("~ I(2)", "uses no column"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(FormulaError) as caught:
        parse_formula(text)
    assert repr(text) in str(caught.value)
    assert re.search(".*".join(map(re.escape, message.split(".*"))), str(caught.value))


def test_a_formula_must_be_text():
    with pytest.raises(FormulaError, match="not list"):
        parse_formula(["x"])


@pytest.mark.parametrize(
    "code",
    [
        "__import__('math')",
        "open(x)",
        "eval('1')",
        "np.load(x)",
        "np.random",
        "x.__class__",
        "log(x).real",
        "x.tofile('a')",
        "x[0]",
        "(lambda: x)()",
        "[a for a in x]",
        "f'{x}'",
        "{x}",
        "(a := x)",
        "log(*x)",
        "log(x, out=x)",
        "x; x",
        "\x1b[31m",
        "\x00",
    ],
)
@pytest.mark.parametrize("template", ["~ {}", "~ I({})", "~ poly(x, degree={})"])
def test_code_is_refused(template, code):
    with pytest.raises(FormulaError) as caught:
        parse_formula(template.format(code))
    assert str(caught.value).isprintable()


def _sum(count):
    return "(" + "+".join(f"x{index}" for index in range(count)) + ")"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I(x + 9**9**9)", "not a finite number"),
        ("I(x * 1e999)", "too large"),
        ("poly(x, 10**6)", "from 1 to 20"),
        ("bs(x, df=10**6)", "from 1 to 100"),
        ("I('a' * 10**10)", "not text"),
        ("factor(x, levels=1:99999999)", "at most 2,000"),
        (_sum(40) + "^40", "too many terms"),
        (_sum(400) + ":" + _sum(400), "too many terms"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "at most 6"),
        ("x + " * 2000 + "x", "longer than"),
        ("(" * 2000 + "x" + ")" * 2000, "nests"),
        ("I(" * 1500 + "x" + ")" * 1500, "nests"),
        ("I(" + "-" * 4000 + "x)", "nests"),
        ("I(" + "x+" * 2000 + "x)", "nests"),
    ],
    ids=lambda value: value[:20],
)
def test_nothing_can_hang_or_exhaust_memory(text, message):
    with pytest.raises(FormulaError, match=message):
        parse_formula(text)


def test_large_formulas_within_the_limits_are_read():
    assert len(parse_formula(_sum(400)).terms) == 401
    assert len(parse_formula(_sum(30) + "^2").terms) == 1 + 30 + 435
    assert parse_formula("scale(" * 99 + "x" + ")" * 99).variables == ("x",)
