import numpy as np
import pytest
import yaml

import switchray
from jobs.interchange import imported, sbml_error
from switchray.errors import InputError
from switchray.evaluation.scope import Scope
from switchray.interchange.files import imported_files
from switchray.spec.text.parse import parse_expression
from tests.interchange.sources import math, sbml
from tests.processes import switchray as command

TIMES = np.arange(5.0)


def states(source):
    return switchray.simulate(imported(source, source.parent) / "model.yaml", TIMES, states=True)


@pytest.mark.slow
def test_a_growing_compartment_dilutes_concentrations_and_keeps_amounts(tmp_path):
    rules = [("Rate", "V", "t / 2"), ("Assignment", "p", "rateOf(A)")]
    command("import", sbml(tmp_path, rules), "study", cwd=tmp_path)
    found = switchray.simulate(tmp_path / "study" / "model.yaml", TIMES, states=True)
    amount, size = 6 * np.exp(-0.5 * TIMES), 2 + TIMES
    exact = {"A": amount / size, "B": 2 * (6 - amount), "V": size, "k": 0.5, "t_": 2}
    for name, values in {**exact, "p": -amount / size * (0.5 + 1 / size)}.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-5, err_msg=name)


@pytest.mark.slow
def test_simultaneous_events_read_the_values_before_either_and_may_fire_at_the_start(tmp_path):
    swap = [("time >= 1.5", {"p": "t"}), ("2 * time >= 3", {"t": "p"})]
    found = states(sbml(tmp_path, events=[("A > 0", {"k": "0"}), *swap]))
    assert found[["p", "t_", "A"]].to_numpy().tolist() == [[1, 2, 3]] * 2 + [[2, 1, 3]] * 3


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("k - (1 - k) - -k^2 + (-k)^2 + 2^(k^2) - (2^k)^2 + 1 / (k / 4)", 6.5 + 2**0.25),
        ("rem(-7 * k, 2) + quotient(-7, 4 * k) + factorial(6 * k)", -1.5 - 3 + 6),
        ("piecewise(1, xor(k > 0, k < 1), 2, 0 < k < 1, 3) + (k < 1) * 10", 12),
        ("root(3, 16 * k) + log(2, k) + arcsech(k) + cot(k)", 1 + np.arccosh(2) + 1 / np.tan(0.5)),
    ],
)
def test_formulas_keep_their_meaning_as_text(formula, value, tmp_path):
    text = imported_files(sbml(tmp_path, [("Assignment", "p", formula)]))["model.yaml"]
    written = parse_expression(yaml.safe_load(text)["let"]["p"])
    assert Scope({"k": 0.5}).evaluate(written) == pytest.approx(value)


def doubling_functions(model):
    for index in range(40):
        body = f"f{index - 1}(f{index - 1}(x))" if index else "x + x"
        function = model.createFunctionDefinition()
        function.setId(f"f{index}")
        function.setMath(math(f"lambda(x, {body})"))
    model.getReaction(0).getKineticLaw().setMath(math("f39(A)"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.createAlgebraicRule().setMath(math("p - 1")), "an algebraic rule"),
        (lambda m: m.getEvent(0).createDelay().setMath(math("1")), "the delay of the event `E0`"),
        (lambda m: m.getReaction(0).getKineticLaw().setMath(math("delay(A, 1)")), "`delay`"),
        (lambda m: m.getParameter("k").unsetValue(), "`k` has no value"),
        (doubling_functions, "too large"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_name(change, message, tmp_path):
    with pytest.raises(InputError, match=f"model.xml: .*{message}"):
        imported_files(sbml(tmp_path, events=[("time > 1", {"p": "2"})], change=change))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE sbml [<!ENTITY x SYSTEM "secret.txt">]><sbml>&x;</sbml>', "entities"),
        ("<apply>" * 100_000, "nest more than"),
        ("time,y\n0,1", "is this SBML"),
    ],
    ids=["entity", "deep", "a table"],
)
def test_a_file_that_is_no_plain_sbml(text, message, tmp_path):
    (tmp_path / "model.xml").write_text(text)
    with pytest.raises(InputError, match=message):
        imported_files(tmp_path / "model.xml")


@pytest.mark.slow
def test_every_twentieth_case_of_the_sbml_test_suite(reference_data, tmp_path):
    cases = sorted(reference_data.glob("sbml/*/"))[::20]
    assert cases
    assert [case.name for case in cases if not sbml_error(case, tmp_path) <= 1] == []
