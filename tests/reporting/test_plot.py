from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from matplotlib import dates
from matplotlib.figure import Figure
from scipy.stats import norm

import switchray
from switchray import plot
from switchray.errors import InputError
from switchray.methods.result import QUANTILES, Fit, Variable
from switchray.reporting.plots.marks import density
from switchray.reporting.plots.ticks import DateTicks
from switchray.reporting.prior_check import prior_check
from switchray.spec.load import load_model
from tests.results.made_up import MARCH, MODEL, cell, dataset, finished, fit, started, to_tree

RUNS = {
    "sampled": ["data", "rates", "counts", "priors", "pairs"],
    "optimised": ["starts", "profiles"],
    "regimes": ["regimes"],
    "events": ["events", "subjects"],
}


def line(axes, name):
    return next(each for each in axes.lines if each.get_label() == name)


def assert_labelled(figure):
    """Every axis that shows figures says of what."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            texts = [text.get_text() for text in axis.get_ticklabels() if text.get_visible()]
            if any(text[-1:].isdigit() for text in texts) and axes.get_position().x0 < 0.2:
                assert axis.get_label_text()


@pytest.mark.slow
@pytest.mark.parametrize(("run", "name"), [(run, name) for run in RUNS for name in RUNS[run]])
def test_the_plots_of_one_fit(real_run, run, name):
    assert_labelled(getattr(switchray.plot, name)(real_run(run).place.url))


@pytest.mark.slow
def test_the_plots_of_a_grid(real_run):
    run = real_run("grid").place.url
    fits = switchray.load(run)
    for figure in (
        plot.cells(fits),
        plot.calibration(run, cell="smc"),
        plot.ranks(run, cell="smc"),
    ):
        assert_labelled(figure)
    axes = plot.estimates(fits, cell="smc").axes
    drawn = np.concatenate([each.get_xydata() for each in axes[0].lines if each.get_ls() == "None"])
    stored = fits["smc"].truth.before, fits["smc"].estimates.before.sel(statistic="estimate")
    assert sorted(drawn.tolist()) == sorted(np.column_stack(stored).tolist())
    assert axes[2].get_ylabel() == "tau (2020)"
    with pytest.raises(InputError, match="2 cells; name the `cell`, from `smc`, `two-stage`"):
        plot.data(fits)
    with pytest.raises(InputError, match="6 datasets; name one"):
        plot.data(fits, cell="smc")
    with pytest.raises(InputError, match="needs a model with `regimes`"):
        plot.regimes(fits, 1, cell="smc")
    with pytest.raises(InputError, match="did you mean `before`"):
        plot.pairs(fits, 1, cell="smc", parameters=["befor", "tau"])


def test_a_plot_shows_the_chosen_dataset_at_its_dates(tmp_path):
    datasets = [dataset("a", rows=(12,), origin=MARCH), dataset("b", origin=MARCH)]
    finished(tmp_path, datasets)
    tree = xr.open_datatree(tmp_path / "cells/smc.zarr").sel(dataset="b")
    axes = plot.data(tree).axes[0]
    assert np.array_equal(line(axes, "data").get_ydata(), datasets[1].series[0].columns["y"])
    assert line(axes, "data").get_xdata()[3] == dates.datestr2num("2020-03-04")
    draws = {name: x.values for name, x in fit(datasets[1]).groups["posterior"].items()}
    change = line(axes, "change").get_xdata()[0] - dates.date2num(MARCH)
    assert change == pytest.approx(np.median(draws["tau"]))
    schedule = line(plot.rates(tree).axes[0], "estimate").get_ydata()
    assert schedule[[0, -1]] == pytest.approx(
        [np.median(draws["before"]), np.median(draws["after"])]
    )
    assert plot.data(tree)._repr_png_()[0].startswith(b"\x89PNG")


def test_a_plot_of_one_subject_shows_and_names_the_one_asked_for():
    data = dataset("a", (3, 3), ("1", "0"))
    model = MODEL | {"states": {"x": 1}, "equations": {"x": "level"}}
    result = fit(data)
    by_subject = np.broadcast_to(np.array([[10.0], [20.0]]), (len(QUANTILES), 2, 3))
    result.groups["states"] = {"x": Variable(("quantile", "subject", "row"), by_subject)}
    tree = to_tree(replace(cell("a"), model=model), [(data, result)])
    (axes,) = plot.states(tree, subject=0).axes
    assert (axes.get_ylabel(), line(axes, "estimate").get_ydata()[0]) == ("x[0]", 20)


def test_a_cell_whose_fits_failed_keeps_its_row(tmp_path):
    data, folder = dataset("a"), started(tmp_path, *(cell("a", name) for name in "xyz"))
    for name, result in zip("xyz", (Fit(failure="It blew up."), fit(data), fit(data)), strict=True):
        folder.commit(name, [(data, result)])
    axes = plot.cells(tmp_path).axes[0]
    assert [text.get_text() for text in axes.get_yticklabels()] == ["x", "y", "z"]
    assert line(axes, "estimate").get_ydata().tolist() == [1, 2]


def test_equations_are_not_given_for_another_cell_than_the_one_named():
    tree = to_tree(cell("a"), [(dataset("a"), fit(dataset("a")))])
    assert str(switchray.equations(tree, cell="smc")) == str(switchray.equations(tree))
    with pytest.raises(InputError, match="no cell `nuts`"):
        switchray.equations(tree, cell="nuts")


def test_a_column_may_be_called_like_a_coordinate():
    data = dataset("a", column="time")
    tree = to_tree(cell("a", observed=["time"]), [(data, fit(data, ["statistic", "tau"]))])
    drawn = line(plot.data(tree).axes[0], "data").get_xydata().T
    assert np.array_equal(drawn, [data.series[0].times, data.series[0].columns["time"]])
    assert [axes.get_xlabel() for axes in plot.priors(tree).axes] == ["tau", "statistic"]


@pytest.mark.parametrize("days", np.geomspace(1e-4, 1e5, 25))
def test_dates_on_an_axis_are_round_and_neither_lone_nor_crowded(days):
    axis = Figure().add_axes((0, 0, 1, 1)).xaxis
    start = dates.datestr2num("2020-02-27 09:13")
    axis.axes.set_xlim(start, start + days)
    axis.set_major_locator(ticks := DateTicks(2.4))
    shown = [tick for tick in ticks() if start <= tick <= start + days]
    assert 2 <= len(shown) <= 5
    if ":" not in ticks.text(shown[0]):
        assert all(tick % 1 == 0 for tick in shown)


def test_densities_match_the_distribution_and_keep_a_bound_sharp():
    uniform = (np.arange(4000) + 0.5) / 4000
    x, height = density(norm.ppf(uniform))
    assert height[1:-1] == pytest.approx(norm.pdf(x[1:-1]), abs=0.015)
    assert density(uniform)[1][1:-1] == pytest.approx(1, abs=0.03)


def test_the_prior_predictive_has_its_known_spread_and_warns_only_when_far(tmp_path):
    model, data = load_model(MODEL), dataset("a", rows=(30,))
    near = prior_check(model, data, np.random.default_rng(0))
    assert near.warnings == []
    widest = near.figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert np.abs(widest).mean() == pytest.approx(1.96 * np.sqrt(26), rel=0.15)
    data.series[0].columns["y"][15:] += 1000
    far = prior_check(model, data, np.random.default_rng(0))
    assert far.warnings[0].startswith("50% of the values of `y` lie above all 400 simulations")
    far.save(tmp_path / "prior.png")
    assert (tmp_path / "prior.png").read_bytes().startswith(b"\x89PNG")


def test_priors_under_which_the_model_blows_up_are_named():
    model = {
        "states": {"x": 1},
        "equations": {"x": "k * x^2"},  # infinite at 1 / k
        "parameters": {"k": "Uniform(0, 0.5)"},
        "observations": {"y": "Normal(x, 1)"},
    }
    data = dataset("a")
    data.series[0].columns["y"][:] = 1 / (1 - 0.05 * data.series[0].times)
    (warning,) = prior_check(load_model(model), data, np.random.default_rng(0)).warnings
    share = float(warning.partition("undefined in ")[2].partition("%")[0])
    assert share == pytest.approx(100 * (1 - (1 / 9) / 0.5), abs=7)
