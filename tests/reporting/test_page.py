import re
from dataclasses import replace

import numpy as np
import pytest

from switchray.methods.result import Doubt, Estimate, Fit
from switchray.reporting.artifacts import cell_plots
from switchray.reporting.equations.mathml import mathml
from switchray.reporting.equations.typeset import text
from switchray.reporting.page import render as page_module
from switchray.reporting.page.examples import worst_fits
from switchray.reporting.page.render import page
from switchray.results.manifest import plain
from tests.results.made_up import MARCH, MODEL, cell, dataset, finished, fit, started


def plots(html):
    assert "Could not be drawn" not in html
    return re.findall(r'data-plot="(\w+)"', html)


@pytest.mark.slow
def test_hundreds_of_datasets_get_an_overview_and_the_worst_fits(tmp_path):
    datasets = [dataset(str(i), truth={"tau": 4.5 + i % 7 / 20}) for i in range(300)]
    datasets[17] = dataset("17", rows=(20_000,), truth={"tau": 9.0})
    fits = [replace(fit(data, draws=20), groups={}) for data in datasets]
    fits[5].warn(Doubt.CONVERGENCE, "The chains disagree.")
    fits[6] = Fit(failure="It blew up.")
    fits[17].groups = {
        "posterior_predictive": fit(datasets[17], draws=1).groups["posterior_predictive"]
    }
    folder = started(tmp_path, cell([data.label for data in datasets]))
    folder.commit("smc", zip(datasets, fits, strict=True))
    assert list(worst_fits(folder.tables())["dataset"][:2]) == ["5", "17"]
    html = page(folder)
    assert plots(html) == ["fits", "estimates", *["data", "rates"] * 4]
    assert len(html.encode()) < 2e6
    assert [name for name, _ in cell_plots(folder, "smc")] == [
        "fits.svg",
        "estimates.svg",
        "worst-fit.svg",
    ]
    assert html.index("It blew up.") < html.index("The chains disagree.") < html.index("RMS error")


def test_pictures_stop_before_the_page_is_too_large(tmp_path, monkeypatch):
    folder = finished(tmp_path, [dataset("a")])
    sizes = [len(svg) for _, svg in cell_plots(folder, "smc")]
    monkeypatch.setattr(page_module, "PICTURE_BYTES", sum(sizes[:2]))
    html = page(folder)
    assert html.count("<img") == 2
    assert html.count("Left out, to keep this page small.") == len(sizes) - 2


def test_a_run_that_has_nothing_or_only_failures_says_so(tmp_path):
    folder = started(tmp_path, cell("ab", "one"), cell("ab", "two"))
    assert "0 of 4 fits finished" in page(folder)
    for name in ("one", "two"):
        folder.commit(name, [(dataset(label), Fit(failure="It blew up.")) for label in "ab"])
    html = page(folder)
    assert "It blew up." in html and "not finished" not in html
    assert plots(html) == ["fits"] * 2 + ["data"] * 4


@pytest.mark.parametrize("rows", [1, 10])
def test_a_single_row_or_no_observation_and_no_changepoint(tmp_path, rows):
    data = dataset("a", rows=(rows,), origin=MARCH)
    data.series[0].columns["y"][1:] = data.series[0].columns["y"][: rows // 10] = np.nan
    model = {"parameters": {"before": "Normal(0, 1)"}, "observations": {"y": "Normal(before, 1)"}}
    folder = started(tmp_path, replace(cell("a"), model=model, time_names=[]))
    folder.commit("smc", [(data, fit(data, ["before"]))])
    html = page(folder)
    assert plots(html) == ["data", "priors"]
    assert "<code>before</code> is " in html


def test_infinite_and_missing_figures_do_not_stop_the_page(tmp_path):
    datasets = [dataset(label, origin=MARCH) for label in "abcdefg"]
    odd = [Estimate("before", 0.0, np.inf, -np.inf, np.inf), Estimate("after", np.nan)]
    odd.append(Estimate("tau", 1e12, np.nan, 0.0, np.inf))
    folder = started(tmp_path, cell("abcdefg"))
    folder.commit("smc", [(data, Fit(odd)) for data in datasets])
    assert "estimates" in plots(page(folder))
    assert "nan" not in re.sub(r"(?s)<style.*</style>|<[^>]*>", "", page(folder, dataset="a"))


def test_cells_on_the_same_data_are_compared_by_evidence(tmp_path):
    data, folder = dataset("a"), started(tmp_path, *(cell("a", name) for name in "xyz"))
    for name, evidence in zip("xyz", (-20.0, -12.0, -16.0), strict=True):
        folder.commit(name, [(data, replace(fit(data, log_evidence=evidence), groups={}))])
    html = page(folder)
    assert "The data prefers <code>y</code>." in html
    assert "It leads <code>z</code> by 4.0 in log evidence." in html
    assert plots(html)[0] == "cells"


def test_a_model_with_a_python_function_is_shown_by_its_name(tmp_path):
    def decay(t, states, values):
        return {"x": -values["level"] * states["x"]}

    model = MODEL | {"states": {"x": 1}, "vector_field": decay}
    folder = started(tmp_path, replace(cell("a"), model=plain(model)))
    folder.commit("smc", [(dataset("a"), replace(fit(dataset("a")), groups={}))])
    assert "decay" in re.sub(r"<[^>]*>", "", page(folder))


def test_a_formula_holds_no_markup_of_the_users():
    formula = mathml(text("<script>&lt;\\href{x}"))
    assert "<script" not in formula and "href=" not in formula
    assert "&lt;" in formula
