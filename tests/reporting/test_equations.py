import pytest
from matplotlib.mathtext import MathTextParser
from typer.testing import CliRunner

from switchray import catalog
from switchray.cli.main import app
from switchray.reporting.equations.lines import equation_lines, latex
from switchray.reporting.equations.typeset import symbol, text, typeset
from switchray.spec.load import load_model
from switchray.spec.text.parse import parse_expression


def render(line):
    return MathTextParser("path").parse(f"${line}$")


@pytest.mark.parametrize(
    ("source", "values", "expected"),
    [
        ("a - (b - c)", {}, r"a - \left(b - c\right)"),
        ("(a + b) * c", {}, r"\left(a + b\right)\,c"),
        ("-a * x + b / (c + 1)", {}, r"-a\,x + \frac{b}{c + 1}"),
        ("(a^b)^c", {}, r"{\left({a}^{b}\right)}^{c}"),
        ("a^2", {"a": -3}, r"{\left(-3\right)}^{2}"),
        ("x + a * y", {"a": -0.250721}, r"x - 0.2507\,y"),
        ("x - a * y", {"a": -2}, r"x - \left(-2\,y\right)"),
        ("2 * a^2", {"a": 3}, r"2 \cdot {3}^{2}"),
        ("t - a", {"a": 1898.52}, "t - 1898.5"),
        ("t - a", {"a": 1700000012.34}, "t - 1700000012.3"),
        ("a * x", {"a": 2.5e-7}, r"2.5 \times 10^{-7}\,x"),
    ],
)
def test_an_expression_keeps_its_meaning(source, values, expected):
    assert typeset(parse_expression(source, "test"), values) == expected


def test_greek_names_and_subscripts():
    assert symbol("lambda1") == symbol("lambda_1") == symbol("λ1") == r"{\lambda}_{\mathrm{1}}"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("half_life_after", r"\mathrm{half\_life\_after}"),
        ("ambient_time_1", r"\mathrm{ambient\_time\_1}"),
        ("ambient_1", r"\mathrm{ambient}_{\mathrm{1}}"),
        ("R_after", r"R_{\mathrm{after}}"),
        ("tau_mu", r"{\tau}_{\mathrm{mu}}"),
    ],
)
def test_only_a_letter_takes_words_as_its_subscript(name, expected):
    assert symbol(name) == expected


def test_restrictions_of_priors_are_shown_and_no_line_twice():
    model = {
        "switching": {"m": {"values": ["a", 1, 2], "times": ["s", 9], "min_gap": 3}},
        "parameters": {"a": {"prior": "Normal(1, 2)", "min": 0}, "s": "Uniform(0, 9)"},
        "derived": {"r": "2 * a"},
        "observations": {"y": "Normal(m, r)"},
    }
    lines = equation_lines(load_model(model))
    assert r"a \sim \mathrm{Normal}\left(1,\ 2\right),\quad 0 \leq a" in lines
    assert any(line.endswith(r"m \geq 3") for line in lines)
    assert lines.count(r"r = 2\,a") == 1
    assert all(render(line).width > 0 for line in lines)


@pytest.mark.parametrize("name", catalog.names())
def test_matplotlib_renders_every_line_of_the_catalog(name):
    for line in equation_lines(load_model(name)):
        assert render(line).width > 0


def test_a_column_name_stays_text():
    name = r"cost $ & 5% \input{x} a_b^c ~ #"
    assert r"\input" not in text(name)
    assert render(symbol(name)).width > 0


def test_regimes_show_what_differs_and_estimates_replace_names():
    model = load_model("predator_prey_regimes")
    named, fitted = latex(model), latex(model, {"e": 0.24406, "int_1": -2.72577})
    assert named.count(r"\mathrm{prey}(t_0)") == 1
    assert named.count(r"\frac{\mathrm{d}\mathrm{prey}}{\mathrm{d}t}") == 2
    assert r"- e\,{\mathrm{prey}}^{2}" in named
    assert r"- 0.2441\,{\mathrm{prey}}^{2}" in fitted
    assert r"\exp\left(-2.726 + \mathrm{slp}" in fitted


def test_the_command_prints_latex_or_draws_a_figure(tmp_path):
    printed = CliRunner().invoke(app, ["equations", "predator_prey"]).stdout
    assert printed == latex(load_model("predator_prey")) + "\n"
    CliRunner().invoke(app, ["equations", "predator_prey", "--figure", str(tmp_path / "a.svg")])
    assert "prey" in (tmp_path / "a.svg").read_text()


def test_derived_quantities_of_paths_and_subjects():
    model = {
        "states": {"N": 1},
        "equations": {"N": "r * N"},
        "parameters": {"r": {"prior": "HalfNormal(1)", "per": "subject"}},
        "derived": {"a": "N(2)", "b": "integral(N + 1, 0, 2) / 2", "c": "mean(first_time(N > 2))"},
        "observations": {"y": "Poisson(N)"},
    }
    lines = equation_lines(load_model(model))
    assert r"a = N\left(2\right)" in lines
    assert r"b = \frac{\int_{0}^{2} \left(N + 1\right)\,\mathrm{d}t}{2}" in lines
    assert any(r"\inf\left\{t : N > 2\right\}" in line and "subjects" in line for line in lines)
    assert all(render(line).width > 0 for line in lines)


def test_gradual_changes_are_written_as_the_sum_that_they_are():
    model = {
        "switching": {"m": {"values": [1, "a", 2], "times": ["tau", 9], "over": [3, 0]}},
        "parameters": {"a": "Normal(1, 2)", "tau": "Uniform(0, 9)"},
        "observations": {"y": "Normal(m, 1)"},
    }
    lines = equation_lines(load_model(model), {"tau": 4.5})
    assert lines[1:4] == [
        "m = 1",
        r"\quad + \left(a - 1\right)\,\mathrm{linear}\left(\frac{t - 4.5}{3}\right)",
        r"\quad + \left(2 - a\right) \quad \mathrm{for\ } 9 \leq t",
    ]
    assert all(render(line).width > 0 for line in lines)
