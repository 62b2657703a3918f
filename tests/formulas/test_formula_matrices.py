import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxmix._errors import FormulaError, FormulaWarning
from jaxmix._formulas import Design, parse_formula

NAN = np.nan
_rng = np.random.default_rng(0)
DATA = {
    "x": _rng.normal(size=60),
    "z": _rng.uniform(1, 9, 60),
    "k": _rng.integers(1, 5, 60).astype(float),
    "h": pd.Categorical(_rng.choice(["wood", "bog", "field"], 60), ["wood", "bog", "field"]),
    "g": pd.Categorical(_rng.choice(["a", "b"], 60)),
}


def describe(row):
    return f"site {row + 1}"


def prepare(columns):
    def column(values):
        if isinstance(values, pd.Categorical):
            return values
        text = any(isinstance(value, str) for value in values)
        return pd.Categorical(values) if text else np.array(values, float)

    size = len(next(iter(columns.values())))
    return {name: column(values) for name, values in columns.items()}, size


def learn(text, used=None, **columns):
    columns, size = prepare(columns or DATA)
    used = np.ones(size, bool) if used is None else np.array(used, bool)
    return parse_formula(text).learn(columns, size, used, describe)


def apply(design, **columns):
    return design.apply(*prepare(columns), describe)


def assert_same_as_formulaic(text):
    design, matrix = learn(text)
    twin = formulaic.model_matrix(text, pd.DataFrame(DATA).astype({"k": int}), context={})
    assert design.names == tuple(twin.columns)
    # The same arithmetic in another order.
    assert_allclose(matrix.values, twin.to_numpy(float), rtol=1e-12, atol=1e-13)
    spec = twin.model_spec
    assert design.term_of == tuple(str(part.term) for part in spec.structure for _ in part.columns)


TWINS = [
    "1",
    "x + z + I(z ** 2) + z:x + I(z ** 2):x",
    "I(z / 1000) + I((z / 1000) ** 2) + np.log(z) + log10(z) + exp(x)",
    "h * g * x",
    "0 + h + g",
    "h:g",
    "h / x - 1",
    "(h + g + x) ** 2",
    "scale(x) + center(z) + scale(k, center=False)",
    "poly(x, 3) * h",
    "poly(x, 2):poly(z, 2)",
    "bs(z, df=5) + bs(x, knots=[0, 0.5], degree=2)",
    "bs(z, df=5, include_intercept=True)",
    "0 + cr(z, df=4)",
    "0 + cc(z, df=4, lower_bound=0, upper_bound=10)",
    "cr(z, df=3, constraints='center')",
    "C(k) + C(k):x + C(x > 0)",
    "C(k, contr.treatment(3)) + C(h, contr.treatment(base='bog'))",
    "C(k, contr.sum) * C(h, contr.helmert)",
    "C(k, contr.poly) + C(h, contr.SAS) + C(g, contr.diff)",
    "C(k, levels=[4, 3, 2, 1])",
    "I((x > 0) & (z < 5)) + I(h == 'bog')",
]


@pytest.mark.parametrize("text", TWINS)
def test_names_and_values_are_those_of_formulaic(text):
    assert_same_as_formulaic(text)


_term = st.lists(
    st.sampled_from(["x", "h", "g", "C(k)", "poly(z, 2)"]), min_size=1, max_size=3, unique=True
)


@given(st.sampled_from("01"), st.lists(_term.map(":".join), min_size=1, max_size=5))
def test_any_sum_of_interactions_is_coded_as_by_formulaic(intercept, terms):
    assert_same_as_formulaic(" + ".join([intercept, *terms]))


@pytest.mark.parametrize(
    "text",
    [
        *TWINS,
        "ns(z, df=3) + I(x - x.mean()) + I(z / sd(z)) + I(k - min(k)) + offset(z / max(z))",
        "relevel(h, 2) + as.numeric(g) + as.numeric(factor(k)) + ifelse(x > 0, 'hi', 'lo')",
    ],
)
def test_one_training_row_is_predicted_as_fitted_after_saving(text):
    design, matrix = learn(text)
    loaded = Design(design.formula, json.loads(json.dumps(design.state, allow_nan=False)))
    assert loaded == design
    for row in (0, 17):
        new = apply(loaded, **{name: [column[row]] for name, column in DATA.items()})
        # cr and cc go through a matrix product, whose rounding depends on the number of rows.
        tolerance = 1e-14 if "cr(" in text or "cc(" in text else 0
        assert_allclose(new.values[0], matrix.values[row], rtol=0, atol=tolerance)
        assert new.offset[0] == matrix.offset[row]
    empty = loaded.apply({name: column[:0] for name, column in DATA.items()}, 0, describe)
    assert empty.values.shape == (0, len(design.names))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(-x^2 + 2 * x^2)", [1, 4, 16]),
        ("I(2^x^2)", [2, 16, 65536]),
        ("I(x^-1)", [1, 0.5, 0.25]),
        ("I(3 * x %% 2)", [3, 0, 0]),
        ("I(x %/% 2L)", [0, 1, 2]),
        ("I(x > 1 & x < 4 | h == 'b')", [1, 1, 0]),
        ("I(!x > 1)", [1, 0, 0]),
        ("I(h != 'a')", [1, 0, 1]),
        ("I(h %in% c('a', 'b'))", [1, 1, 0]),
        ("I(x %in% c(0:1, 4))", [1, 0, 1]),
        ("ifelse(h == 'a', x, -1)", [-1, 2, -1]),
        ("pmin(x, 3, 2 * x)", [1, 2, 3]),
        ("pmax(x, 2)", [2, 2, 4]),
        ("log(x, 2)", [0, 1, 2]),
        ("cos(pi * x)", [-1, 1, 1]),
        ("I(x - median(x, na.rm=TRUE))", [-1, 0, 2]),
        ("I(x / x.std())", np.array([1, 2, 4]) / np.sqrt(7 / 3)),
        ("I(x / np.std(x))", np.array([1, 2, 4]) / np.sqrt(14 / 9)),
        ("I(log2(x) - log2(x).mean())", [-1, 0, 1]),
        ("scale(x, center=TRUE, scale=FALSE)", np.array([1, 2, 4]) - 7 / 3),
        ("scale(x, 2, 4)", [-0.25, 0, 0.5]),
        ("as.numeric(h)", [2, 1, 3]),
        ("as.numeric(year)", [2001, 2005, 2003]),
        ("as.numeric(factor(x))", [1, 2, 3]),
    ],
)
def test_expressions_have_the_values_that_r_gives(text, expected):
    _, matrix = learn(f"0 + {text}", x=[1, 2, 4], h=["b", "a", "c"], year=["2001", "2005", "2003"])
    assert_allclose(matrix.values[:, 0], expected, atol=1e-15)


def test_raw_polynomials_are_numbered_by_power():
    design, matrix = learn("0 + poly(x, 2, raw=TRUE)", x=[2, 3])
    assert design.names == ("poly(x, 2, raw=True)[1]", "poly(x, 2, raw=True)[2]")
    assert_array_equal(matrix.values, [[2, 4], [3, 9]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        # predict(splines::ns(x, df=3), c(-2, 4, 25)) in R, and the same for the others.
        (
            "ns(x, df=3)",
            [
                [0.26504323, -0.62705349, 0.36201026],
                [-0.05097567, 0.64175753, -0.36421544],
                [-0.64536764, 0.42928441, 1.21608323],
            ],
        ),
        (
            "ns(x, knots=c(3, 6), Boundary.knots=c(1, 12))",
            [
                [0.40109087, -1.00272717, 0.6016363],
                [-0.01694742, 0.60353577, -0.35965233],
                [-2.89473684, 0.73684211, 3.15789474],
            ],
        ),
        ("ns(x, df=1)", [[-0.08017837], [0.16035675], [1.00222966]]),
        (
            "bs(x, df=4)",
            [
                [-3.09026239, 0.2155102, -0.00571429, 0],
                [0.62060606, 0.33381084, 0.04555528, 2.783e-05],
                [-0.01893939, 0.28810836, -1.48156844, 2.21239948],
            ],
        ),
        (
            "poly(x, 2)",
            [[-0.43691043, 0.76551867], [-0.10402629, -0.2161874], [1.0610682, 1.70268201]],
        ),
    ],
)
def test_bases_match_r_inside_and_outside_the_training_range(text, expected):
    design, _ = learn(f"0 + {text}", x=[0, 1, 1, 2, 5, 7, 11, 20])
    # R's values are written to eight decimal places.
    assert_allclose(apply(design, x=[-2, 4, 25]).values, expected, atol=1e-8)


@pytest.mark.parametrize("text", ["cr(z, df=4)", "cc(z, df=4)", "ns(z, df=4, intercept=TRUE)"])
def test_splines_that_span_the_intercept_lose_a_column_to_it(text):
    _, matrix = learn(text)
    assert matrix.values.shape[1] == np.linalg.matrix_rank(matrix.values) == 4


def test_offsets_add_up_and_need_no_columns():
    design, matrix = learn("~ 0 + offset(log(a)) + offset(b)", a=[1, np.e], b=[3, 4])
    assert design.names == ()
    assert matrix.values.shape == (2, 0)
    assert_allclose(matrix.offset, [3, 5])
    assert_array_equal(learn("~ 1", a=[1, 2])[1].offset, [0, 0])


@pytest.mark.parametrize("text", ["scale(x)", "poly(x, 2)", "ns(x, df=2)", "I(x - mean(x))"])
def test_transforms_learn_from_every_known_value_used_or_not(text):
    _, matrix = learn(text, used=[1, 0, 1, 1, 0], x=[1, NAN, 2, 4, 9])
    _, complete = learn(text, x=[1, 2, 4, 9])
    assert matrix.valid.tolist() == [True, False, True, True, True]
    assert_array_equal(matrix.values[matrix.valid], complete.values)


def test_unused_rows_that_cannot_be_evaluated_are_flagged_and_hold_zeros():
    design, matrix = learn(
        "~ h + I(x > 0) + offset(log(a))",
        used=[1, 1, 0, 0, 0, 0, 0],
        h=["b", "c", "a", None, "c", "c", "c"],
        x=[1, -1, 1, 1, NAN, 1, 1],
        a=[1, 1, 2, 2, 2, 0, np.e],
    )
    assert design.names == ("Intercept", "h[T.c]", "I(x > 0)")
    assert matrix.valid.tolist() == [True, True, False, False, False, False, True]
    assert_array_equal(matrix.values, [[1, 0, 1], [1, 1, 0], *[[0, 0, 0]] * 4, [1, 1, 1]])
    assert_allclose(matrix.offset, [0, 0, 0, 0, 0, 0, 1])


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("factor(k)", ["2.5", "10"]),
        ("as.factor(k)", ["2.5", "10"]),
        ("factor(k, levels=c(10, 7, 2.5, 2))", ["2.5", "2"]),
        ("h", ["a", "b"]),
        ("relevel(h, ref='b')", ["c", "a"]),
        ("relevel(h, ref=2)", ["c", "b"]),
        ("relevel(factor(k), ref=10)", ["2", "2.5"]),
        ("C(k, contr.treatment(3, base=2))", ["2", "10"]),
    ],
)
def test_level_order(text, levels):
    design, _ = learn(text, k=[10, 2, 2.5], h=pd.Categorical(list("abc"), list("cab")))
    assert design.names[1:] == tuple(f"{text}[T.{level}]" for level in levels)


def test_awkward_column_names():
    columns = {"veg.height": [1, 4], "wind (m/s)": [2, 3], "class": ["a", "b"], "exp": [0, 0]}
    design, matrix = learn("0 + sqrt(veg.height) + `wind (m/s)`:class + exp(exp)", **columns)
    assert design.names[2:] == ("wind (m/s):class[a]", "wind (m/s):class[b]")
    assert_array_equal(matrix.values, [[1, 1, 2, 0], [2, 1, 0, 3]])


def test_a_categorical_of_numbers_is_a_factor_that_also_does_arithmetic():
    design, matrix = learn("year + I(year - 2000)", year=pd.Categorical([2004.0, 2005.0]))
    assert design.names == ("Intercept", "year[T.2005]", "I(year - 2000)")
    assert_array_equal(matrix.values, [[1, 0, 4], [1, 1, 5]])
    assert_array_equal(apply(design, year=[2005]).values, [[1, 1, 5]])


@pytest.mark.parametrize("new", [[2.0], ["2"], ["2.0"], pd.Categorical([2], [3, 2])])
@pytest.mark.parametrize(
    ("text", "trained"), [("factor(k)", [1, 2, 3]), ("k", pd.Categorical([1, 2, 3]))]
)
def test_a_level_that_is_a_number_matches_however_it_is_written(text, trained, new):
    design, _ = learn(text, k=trained)
    assert_array_equal(apply(design, k=new).values, [[1, 1, 0]])


def test_text_levels_stay_text():
    design, _ = learn("h", h=["007", "7"])
    assert_array_equal(apply(design, h=["7", "007"]).values, [[1, 1], [1, 0]])


def test_new_categories_may_be_reordered_or_fewer():
    design, _ = learn("h")
    new = apply(design, h=pd.Categorical(["wood", "field"], ["field", "unused", "wood"]))
    assert_array_equal(new.values, [[1, 0, 0], [1, 0, 1]])


def test_new_rows_with_missing_numbers_are_flagged():
    design, _ = learn("I(x^0) + log(z) + I(h == 'bog')")
    new = apply(design, x=[NAN, 1, 1, 1], z=[1, 0, 1, 1], h=["bog", "bog", None, "bog"])
    assert new.valid.tolist() == [False, False, False, True]
    assert_array_equal(new.values, [*[[0] * 4] * 3, [1, 1, 0, 1]])


@pytest.mark.parametrize(
    ("text", "new", "message"),
    [
        ("h", {"h": ["bog", "Wood"]}, "level 'Wood' at site 2, where h is .* mean 'wood'"),
        ("h", {"h": ["bog", None]}, "no level at site 2, where h is missing"),
        ("h", {"h": [NAN]}, "no level at site 1, where h is missing"),
        ("factor(k)", {"k": [1, 9]}, "level '9' at site 2, where k is 9"),
        ("factor(k)", {"k": [NAN]}, "where k is missing"),
        ("x", {"x": ["1"]}, "'x' held numbers in fitting, but has the text '1' at site 1"),
        ("as.numeric(h)", {"h": ["sea"]}, "no number for 'sea'"),
        ("x + z", {"x": [1]}, "no column 'z'"),
    ],
)
def test_new_data_that_does_not_suit(text, new, message):
    design, _ = learn(text)
    with pytest.raises(FormulaError, match=message):
        apply(design, **new)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(x)", r"log\(x\) is not finite at site 2, where x is 0\."),
        ("one:I(1 / x)", r"one:I\(1 / x\) is not finite at site 2, where one is 1 and x is 0"),
        ("offset(log(x - 2))", "at site 1, where x is 1 .the first of 3 such rows"),
        ("scale(log(x))", "not finite at site 2"),
        ("scale(one / 10)", "values do not vary"),
        ("factor(one)", "only one level, '1', in the rows that are used"),
        ("factor(x, levels=1:2)", "has no level at site 2, where x is 0"),
        ("relevel(h, ref='unused')", "no level 'unused' in use"),
        ("poly(x, 3)", "at least 4 distinct values, but has 3"),
        ("poly(x * 1e200, 2)", "overflows"),
        ("bs(x, df=2)", "df to be at least 3"),
        ("ns(x, knots=5)", "strictly between 0 and 2"),
        ("cr(x, knots=5)", "cannot be built"),
        ("log(h)", "needs numbers, but was given text"),
        ("Intercept", "two coefficients would be named 'Intercept'"),
    ],
)
def test_training_data_that_does_not_suit(text, message):
    h = pd.Categorical(list("aab"), ["a", "b", "unused"])
    with pytest.raises(FormulaError, match=message) as caught:
        learn(text, x=[1, 0, 2], one=[1, 1, 1], h=h, Intercept=[1, 2, 3])
    assert repr(text) in str(caught.value)


def test_comparing_with_a_misspelt_level_warns_in_training_alone():
    with pytest.warns(FormulaWarning, match="Did you mean 'wood'"):
        design, _ = learn("I(h == 'wod')")
    apply(design, h=["bog"])


@pytest.mark.parametrize("text", ["factor(a)", "factor(b):factor(c)"])
def test_too_many_columns_are_refused_before_they_are_built(text):
    rows = np.arange(3000)
    with pytest.raises(FormulaError, match="more than 2,000 coefficients"):
        learn(text, a=rows, b=rows % 100, c=rows // 30)


def test_a_later_call_with_the_same_levels_does_not_ask_formulaic_again(monkeypatch):
    learn("h * x")
    monkeypatch.delattr(formulaic, "Formula")
    _, matrix = learn("h * x", h=DATA["h"][::-1], x=DATA["z"])
    assert_array_equal(matrix.values[:, 3], DATA["z"])


_atom = st.sampled_from(["x", "k", "h", "0", "1", "2", "'bog'", "TRUE", "1:3", "contr.sum"])
_expression = st.recursive(
    _atom,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([*"+-*/:^&>,", "==", " %in% "]), inner).map("".join),
        st.builds(
            "{}({})".format,
            st.sampled_from(
                [
                    "I",
                    "log",
                    "scale",
                    "poly",
                    "bs",
                    "ns",
                    "cr",
                    "cc",
                    "C",
                    "factor",
                    "relevel",
                    "as.numeric",
                    "ifelse",
                    "mean",
                    "sd",
                    "c",
                    "offset",
                    "-",
                    "!",
                    "+",
                ]
            ),
            inner,
        ),
    ),
    max_leaves=6,
)


@pytest.mark.filterwarnings("ignore::jaxmix._errors.FormulaWarning")
@settings(max_examples=300)
@given(_expression)
def test_any_formula_gives_a_finite_matrix_or_a_formula_error(text):
    try:
        design, matrix = learn(text)
    except FormulaError:
        return
    assert np.isfinite(matrix.values).all()
    assert_array_equal(apply(design, **DATA).values, matrix.values)
