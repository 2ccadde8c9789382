import re
import sys

import jax
import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from kalmanjax.io.sbml import files
from kalmanjax.io.sbml.network import Network
from tests.io.published import sbml

T = np.linspace(0, 4, 9)
DECAY = "species A = 1; k = 0.5; J: A -> @ cell * k * A"


def paths(model):
    states = kj.simulate(model, T, key=jax.random.key(0))[0]
    return dict(zip(model.state_names, np.transpose(states), strict=True))


CLOSED_FORMS = {
    "amounts, concentrations and a boundary": (
        "compartment c = 2; compartment d = 0.5; species A = 1 in c; species B = 0 in d;"
        "amount C = 4 in d; boundary S = 3 in c; k = 0.1; J: A + S -> 2 B + C @ c * k * S * A",
        {
            "A": np.exp(-0.3 * T),
            "B": 8 * (1 - np.exp(-0.3 * T)),
            "C": 2 + 2 * (1 - np.exp(-0.3 * T)),
        },
    ),
    "compartments that swell dilute": (
        "compartment c = 2; c' = 1; compartment d = 1; d := c^2 + time; species A = 1 in c;"
        "boundary S = 3 in d; J: -> A @ 4",
        {"A": (2 + 4 * T) / (2 + T), "S": 12 / ((2 + T) ** 2 + T), "c": 2 + T},
    ),
    "functions, assignments at the start and rates": (
        "f(x, y) = x / y; g(x) = 2 * f(x, 4); R = 2; q = 0; q <- R + 1; a = 0; a <- 2 * q;"
        "a' = -g(a); b = 0; b <- a; b' = rateOf(a)",
        {"a": 6 * np.exp(-T / 2), "b": 6 * np.exp(-T / 2)},
    ),
    "pieces": (
        "a = 0; a' = piecewise(1, time < 1.2, -2, time < 2.2 && time > 0, 0) + (time > 3.1)",
        {"a": np.minimum(T, 1.2) - 2 * np.clip(T - 1.2, 0, 1) + np.maximum(T - 3.1, 0)},
    ),
    "a row sees an event only if its trigger holds there": (
        "a = 0; b = 0; c = 0; d = 0; e = 0; at time >= 2: a = 1; at time > 2: b = 1;"
        "at time >= 0 at once: c = c + 1; at time >= 0: d = 1; at time == 3: e = 1",
        {"a": T >= 2, "b": T > 2, "c": T >= 0, "d": T < 0, "e": T >= 3},
    ),
    "events repeat and set each other off": (
        "a = 0; a' = 1; n = 0; m = 0; at a > 1.3: a = 0, n = n + 1; at n > 1.5 && time > 1: m = 7",
        {"a": T % 1.3, "n": T // 1.3, "m": 7 * (T > 2.6)},
    ),
    "events that test a flag": (
        "on = 0; a = 0; b = 0; at time > 1.2: on = 1; at on == 1: a = 1;"
        "at on == 1 && time > 2.2: b = 1",
        {"on": T > 1.2, "a": T > 1.2, "b": T > 2.2},
    ),
    "events at one time": (
        "a = 1; b = 2; c = 0; at time > 1.2: a = b; at time > 1.2: b = a;at time > 1.2 late: c = a",
        {"a": 1 + (T > 1.2), "b": 2 - (T > 1.2), "c": 2 * (T > 1.2)},
    ),
    "an event that changes a compartment keeps the amounts": (
        "compartment c = 1; species A = 6 in c; at time > 1.2: c = 3",
        {"A": np.where(T > 1.2, 2, 6), "c": np.where(T > 1.2, 3, 1)},
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_model_follows_its_closed_form(name, tmp_path):
    text, expected = CLOSED_FORMS[name]
    found = paths(kj.read_sbml(sbml(tmp_path / "m.xml", text)))
    assert found.keys() == expected.keys()
    for state, values in expected.items():
        assert_allclose(found[state], values, atol=1e-6, err_msg=state)


def test_functions_equal_those_of_libsbml(tmp_path):
    inside = "sin cos tan sec csc cot sinh cosh tanh sech csch coth arcsin arccos arctan arccot"
    inside += " arcsinh arctanh arcsech arccsch exp ln log10 sqrt abs floor ceil"
    texts = [f"{f}(0.3)" for f in inside.split()]
    texts += [f"{f}(1.7)" for f in ("arcsec", "arccsc", "arccosh", "arccoth")]
    texts += ["root(3, 5)", "log(3, 5)", "factorial(4)", "2.5^-2", "pi * exponentiale", "-(2 - 7)"]
    texts += ["xor(true, 1 > 2)", "1 < 2 < 1.5", "!(1 >= 2) || false"]
    outputs = {f"y{i}": text for i, text in enumerate(texts)}
    model = kj.read_sbml(sbml(tmp_path / "m.xml", DECAY), outputs=outputs)
    expected = [libsbml.SBMLTransforms.evaluateASTNode(libsbml.parseL3Formula(x)) for x in texts]
    expected[texts.index("log(3, 5)")] = np.log(5) / np.log(3)  # Older libSBML drops the base.
    assert_allclose(model.observation(0.0, np.ones(1), None, model.params), expected, rtol=1e-12)


def test_a_local_parameter_hides_a_global_one_in_level_2(tmp_path):
    document = libsbml.readSBML(str(sbml(tmp_path / "m.xml", DECAY, level=(2, 4))))
    local = document.getModel().getReaction(0).getKineticLaw().createParameter()
    local.setId("k"), local.setValue(2.0)
    libsbml.writeSBMLToFile(document, str(tmp_path / "m.xml"))
    model = kj.read_sbml(tmp_path / "m.xml")
    assert model.params == {"k": 0.5, "cell": 1.0, "J.k": 2.0}
    assert_allclose(paths(model)["A"], np.exp(-2 * T), atol=1e-7)


def test_it_is_an_ordinary_model_that_takes_noise_and_gradients(tmp_path):
    read = kj.read_sbml(sbml(tmp_path / "m.xml", DECAY), outputs={"twice": "2 * A"})
    own = kj.Model(
        kj.ODE(kj.Linear(lambda t, u, p: -p["k"])),
        kj.Linear(2.0),
        Q=0.1,
        R=0.2,
        prior=kj.Gaussian(1.0, 0.0),
        params={"k": 0.5},
    )
    data = kj.Data(np.cos(T), t=T)

    def score(k, model):
        return kj.log_likelihood(model.replace(Q=0.1, R=0.2, params={"k": k}), data)

    assert read.output_names == ("twice",)
    assert_allclose(*(jax.value_and_grad(score)(0.7, x) for x in (read, own)), rtol=1e-6)


def test_replace_gives_another_observation(tmp_path):
    model = kj.read_sbml(sbml(tmp_path / "m.xml", f"species B = 3; B' = 0; {DECAY}"))
    assert model.output_names == model.state_names == ("B", "A")
    total = model.replace(observation=lambda t, x, u, p: x.sum())
    y = kj.simulate(total, T, key=jax.random.key(0))[1].y
    assert_allclose(y[:, 0], 3 + np.exp(-T / 2), rtol=1e-6)


def with_text(path, before, text):
    path.write_text(path.read_text().replace(before, text + before, 1))
    return path


MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
ONE, NAME = MATH.format("<cn>1</cn>"), MATH.format("<ci>a</ci>")
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" '
LAUGHS = ";".join(f"f{i + 1}(x) = f{i}(f{i}(x + x))" for i in range(30))


@pytest.mark.parametrize(
    ("text", "before", "added", "message"),
    [
        ("a = 0; a' = 1", "<rateRule", f"<algebraicRule>{ONE}</algebraicRule>", "algebraic rule"),
        ("a = 0; at time > 1: a = 1", "<listOfEventA", f"<delay>{ONE}</delay>", "with a delay"),
        ("a = 0; at time > 1: a = 1", "<listOfEventA", f"<delay>{NAME}</delay>", "with a delay"),
        ("a = 0; a' = delay(a, 1)", "", "", "'delay' is not supported"),
        ("a = 0; a' = 1", 'level="3"', COMP, "package 'comp'"),
        ("a = 0; a' = kk; k = 1", "", "", "'kk'.*Did you mean 'k'"),
        ("a = 0; a' = k; k = nan", "", "", "'k' has no value"),
        ("a = 0; b = 0; a := b; b := a; c = 0; c' = a", "", "", "defined by one another"),
        ("f(x) = f(x); a = 0; a' = f(a)", "", "", "calls itself"),
        ("a = 0; a' = eval(a)", "", "", "'eval' is not defined"),
        (f"f0(x) = x + x; {LAUGHS}; a = 0; a' = f30(a)", "", "", "limit of|too deeply"),
        ("a = 0; a' = 1", "<sbml", '<!DOCTYPE s [<!ENTITY x SYSTEM "secret.txt">]>', "DOCTYPE"),
        ("a = 0; a' = 1", "<cn", "<apply><minus/>" * 300, "nested deeper"),
        ("a = 0; a' = 1", "<model", "<open>", "not an SBML file"),
        ("a = 0; a' = 1", "<listOfRules", "<listOfWishes/>", "not valid SBML"),
    ],
    ids=lambda x: x[:16],
)
def test_what_cannot_be_read_is_refused_by_name(text, before, added, message, tmp_path):
    path = with_text(sbml(tmp_path / "m.xml", text), before, added)
    with pytest.raises(ValueError, match=rf"m\.xml.*({message})"):
        kj.read_sbml(path)


def test_a_missing_or_huge_file_and_a_missing_package(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"nowhere\.xml"):
        kj.read_sbml(tmp_path / "nowhere.xml")
    path = sbml(tmp_path / "m.xml", DECAY)
    monkeypatch.setattr(files, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match=r"m\.xml is larger than the limit"):
        kj.read_sbml(path)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=re.escape('pip install ".[petab]"')):
        kj.read_sbml(path)


def test_the_rate_of_a_rule_reads_the_rates_of_its_states():
    rates = {"a": ("times", "a", ("rate", "volume")), "b": "c", "c": 1.0}
    network = Network({}, {"volume": ("times", 2.0, "b")}, rates, {}, [])
    assert {"b", "c"} <= network.reads([rates["a"]])
