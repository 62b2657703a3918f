"""Which submodels a search has, and the coefficients that each holds at zero. Nothing is fitted."""

import itertools

import numpy as np
import pytest
import surveys

import jaxmix as jm
from jaxmix._formulas import parse_formula
from jaxmix._inference.submodels import kept_terms, submodels
from jaxmix._likelihood.bind import bind

frame = surveys.survey(ragged=False).rename(columns={"elev": "x", "wet": "z"})
site = np.arange(len(frame)) // 3
frame["a"], frame["b"] = np.array(list("pqr"))[site % 3], np.array(list("uv"))[site // 3 % 2]
frame["w"], frame["my x"], frame["my a"] = 2 + np.sin(site), frame["x"], frame["a"]
COUNTS = jm.read_counts(frame)


def search(formula, keep=()):
    binding = bind(surveys.poisson(formula), COUNTS)
    return binding, submodels(binding, kept_terms([binding], keep))


def term_sets(formula, keep=()):
    found = search(formula, keep)[1]
    return [set(parse_formula(x.model.abundance.formula).terms) - {"1"} for x in found]


# Each term with a letter for every variable that it multiplies, written out by hand.
@pytest.mark.parametrize(
    "terms",
    [
        {"x": "x", "I(x ** 2)": "xx", "I(x ** 3)": "xxx", "z": "z"},
        {"x": "x", "I(x^2)": "xx", "I(x^2):z": "xxz", "x:z": "xz"},
        {"x": "x", "I(x * x)": "xx", "I(x ** 3.0)": "xxx", "np.power(x, 4)": "xxxx"},
        {"x": "x", "z": "z", "I(x * z)": "xz", "I(x^2 * z)": "xxz"},
        {"scale(x)": "x", "I(scale(x)^2)": "xx", "scale(z)": "z", "scale(z^2)": "zz"},
        {"I(x / 10)": "x", "I(x^2 / 100)": "xx", "center(z)": "z", "np.square(z)": "zz"},
        {"log(w)": "l", "I(log(w)^2)": "ll", "w": "w", "I(w^0.5)": "r", "I(1 / w)": "i"},
        {"I(x - 1)": "d", "I((x - 1)^2)": "dd", "I(z - 1)": "e"},
        {"poly(x, 2)": "p", "a": "a", "poly(x, 2):a": "pa", "bs(z, df=4)": "s"},
        {"a": "a", "b": "b", "x": "x", "a:b": "ab", "a:x": "ax", "b:x": "bx", "a:b:x": "abx"},
        {"x": "x", "z": "z", "w": "w", "z:x": "xz", "x:z:w": "xzw"},
        {"C(a, contr.sum)": "a", "x": "x", "x:C(a, contr.sum)": "ax"},
        {"a": "a", "a:x": "ax", "a:b": "ab"},
        {"`my x`": "x", "I(`my x`^2)": "xx", "`my a`": "a", "`my a`:`my x`": "ax"},
    ],
    ids=" + ".join,
)
def test_submodels_are_the_sets_that_enumeration_allows(terms):
    letters = {parse_formula(f"~ 0 + {term}").terms[0]: x for term, x in terms.items()}

    def below(low, high):
        return all(letters[low].count(x) <= letters[high].count(x) for x in letters[low])

    expected = [
        set(chosen)
        for size in range(len(letters) + 1)
        for chosen in itertools.combinations(letters, size)
        if all(low in chosen for high in chosen for low in letters if below(low, high))
    ]
    formula = f"~ {' + '.join(terms)} + offset(log(w))"
    assert sorted(map(sorted, term_sets(formula))) == sorted(map(sorted, expected))

    binding, found = search(formula)
    whole = binding.coefficients
    for model, dropped in found:
        own = bind(model, COUNTS).coefficients
        at = [whole.names.index(name) for name in own.names]
        assert set(at) == set(range(len(whole.names))) - dropped
        values = np.zeros(len(whole.names))
        values[at] = np.arange(1, len(at) + 1)
        # The same columns and offset give the same predictor, but for rounding.
        np.testing.assert_allclose(
            own.predictors["abundance"](own.inverse @ values[at]),
            whole.predictors["abundance"](whole.inverse @ values),
            atol=1e-9,
        )


@pytest.mark.parametrize("factor", ["a", "`my a`", "factor(a)", "a:b", "factor(z > 0)"])
def test_a_factor_stands_in_for_a_missing_intercept(factor):
    found = term_sets(f"~ 0 + x + {factor}")
    assert found == [{factor}, {factor, "x"}]


def test_numbers_without_an_intercept_can_all_go():
    assert term_sets("~ x + z - 1") == [set(), {"x"}, {"z"}, {"x", "z"}]


@pytest.mark.parametrize("keep", ["x:z", "z:x", "abundance[z:x]", ["x", "z : x"], {"x * z"}])
def test_a_kept_term_brings_what_it_needs(keep):
    assert term_sets("~ x * z + w", keep) == [{"x", "z", "x:z"}, {"x", "z", "w", "x:z"}]


def test_a_term_is_kept_in_every_formula_unless_one_is_named():
    binding = bind(surveys.poisson("~ x", "~ x"), COUNTS)
    assert len(submodels(binding, kept_terms([binding], "x"))) == 1
    found = submodels(binding, kept_terms([binding], "detection[x]"))
    assert [x.model for x in found] == [surveys.poisson(x, "~ x") for x in ("~ 1", "~ x")]


def test_a_term_that_recodes_another_has_to_be_kept():
    with pytest.raises(jm.ModelError, match=r"Without 'a:x'.*`keep`"):
        search("~ a:x + b:x")
    assert len(term_sets("~ a:x + b:x", "a:x")) == 2


@pytest.mark.parametrize(("abundance", "detection"), [(40, 0), (10, 10)])
def test_too_many_submodels_are_refused_before_any_is_made(abundance, detection, monkeypatch):
    monkeypatch.delattr("jaxmix._inference.submodels.written")
    formulas = (
        " + ".join(["~ 1", *(f"sin({i + 1} * x)" for i in range(n))])
        for n in (abundance, detection)
    )
    with pytest.raises(jm.ModelError, match="limited to 50,000"):
        jm.select(surveys.poisson(*formulas), COUNTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "abundance[zz]"}, r"Did you mean 'abundance\[z\]'"),
        ({"keep": "detection[x]"}, "no term of this model"),
        ({"keep": "abundance[x"}, "no term of this model"),
        ({"keep": 5}, "keep takes terms"),
        ({"keep": None}, "keep takes terms"),
        ({"keep": [""]}, "keep takes terms"),
        ({"distributions": []}, "distributions takes a list"),
        ({"distributions": "Poisson"}, "distributions takes a list"),
        ({"distributions": [jm.Poisson()]}, "distributions takes a list"),
        ({"distributions": [jm.Binomial]}, "distributions takes a list"),
        ({"criterion": "bic"}, "criterion must be"),
        ({"criterion": "qaic"}, "needs c_hat"),
        ({"c_hat": 0}, "c_hat must be"),
        ({"c_hat": float("nan")}, "c_hat must be"),
        ({"fixed": {"dispersion[Intercept]": 0}}, "not a coefficient"),
        ({"fixed": {"abundance[x]": "a"}}, "finite number"),
        ({"fixed": [1]}, "fixed takes a mapping"),
        ({"fixed": {"abundance[Intercept]": 900}}, "link scale"),
        ({"max_abundance": 1}, "max_abundance=1"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(jm.JaxmixError, match=message):
        jm.select(surveys.poisson("~ x + z"), COUNTS, **options)


def test_bad_arguments_are_explained():
    with pytest.raises(jm.ModelError, match="first argument"):
        jm.select(COUNTS, surveys.poisson())
    with pytest.raises(jm.DataError, match="read_counts"):
        jm.select(surveys.poisson(), frame)


def test_lines_keep_their_length_and_coverage_its_coefficient():
    cells = np.random.default_rng(0).poisson(2, (20, 3))
    covariates = {"km": np.linspace(1, 3, 20), "x": np.sin(np.arange(20))}
    counts = jm.Counts.from_arrays(cells, cells=[1, 2, 3], site_covariates=covariates)
    lines = jm.Distance(transect="line", breaks=[0, 1, 2, 3], length="km")
    binding = bind(jm.Model(jm.Poisson("~ x"), lines, coverage=jm.Coverage("km")), counts)
    assert [x.dropped for x in submodels(binding, {})] == [{1}, set()]

    binding = bind(jm.Model(jm.Poisson("~ x + log(km)"), lines), counts)
    with pytest.raises(jm.ModelError, match="gain that length as an offset"):
        submodels(binding, {})
    assert len(submodels(binding, kept_terms([binding], "log(km)"))) == 2


def test_classes_keep_the_term_that_tells_them_apart():
    animals = jm.read_detections({"history": ["1001", "0110", "1111", "0001"]})
    part = jm.CaptureHistory("~ occasion + latent_class", classes=2)
    found = submodels(bind(jm.Model(detection=part), animals), {})
    assert [x.model.detection.formula for x in found] == ["~ latent_class", part.formula]
