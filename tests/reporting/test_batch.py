"""Batches of datasets whose fits are known."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from switchray import plot
from switchray.cli.print_results import show_run
from switchray.data.dataset import Dataset, Series
from switchray.errors import InputError
from switchray.methods.result import QUANTILES, Estimate, Fit, Variable
from switchray.reporting.page.examples import worst_fits
from switchray.reporting.page.render import page
from switchray.reporting.plots.tiles import arrange
from switchray.reporting.stored.outliers import outlying_estimates
from switchray.reporting.text.listings import overview
from switchray.studies.comparison import winners_by_dataset
from tests.results.made_up import cell, started, to_tree

WELLS = [f"{row}{column}" for row in "ABCDEFGH" for column in range(1, 13)]
REGIONS = {"Toscana": 7.4, "Lombardia": 900, "Emilia-Romagna": 58.6, "Molise": 1, "Veneto": 70}
REGIONS["Basilicata"] = 2


def step(label, after, **metrics):
    """A level that steps from about 0.5 to `after` at about time 4.5, and its fit."""
    rng, times = np.random.default_rng(list(label.encode())), np.arange(10.0)
    values = {"before": rng.normal(0.5, 0.05), "after": after, "tau": rng.normal(4.5, 0.1)}
    level = np.where(times < values["tau"], values["before"], after)
    data = Dataset(label, (Series(times, {"y": level + rng.normal(0, 0.1, 10)}),))
    bands = level + 0.4 * (np.array(QUANTILES)[:, None, None] - 0.5)
    return data, Fit(
        [Estimate(name, x, 0.03, x - 0.06, x + 0.06) for name, x in values.items()],
        {"log_likelihood": -after, **metrics},
        {"posterior_predictive": {"y": Variable(("quantile", "subject", "row"), bands)}},
    )


def plate():
    """C7 does not rise."""
    levels = dict(zip(WELLS, np.random.default_rng(0).normal(3, 0.2, 96), strict=True))
    return [step(well, level) for well, level in (levels | {"C7": 0.6}).items()]


def outlined(axes):
    """The (row, column) of each tile that is marked as standing out."""
    marked = [each for each in axes.collections if each.get_label() == "an estimate stands out"]
    return [tuple(path.vertices[0, ::-1].astype(int)) for x in marked for path in x.get_paths()]


def test_wells_are_placed_as_on_the_plate_and_other_labels_in_order():
    tiles = arrange(["c10", "B02", "B3"])
    assert tiles.places.tolist() == [[1, 8], [0, 0], [0, 1]] and tiles.wells[0] == ["B", "C"]
    for labels in (["P1", "P2", "P3"], ["A1", "B1", "blank"], ["A1", "A01", "B1"], ["A1", "B25"]):
        assert arrange(labels).wells is None


def test_a_plate_shows_every_well_and_marks_the_outlier():
    fits = plate()
    tree = to_tree(cell(WELLS), fits[::-1])
    (axes,) = plot.batch(tree).axes
    assert outlined(axes) == [(2, 6)]
    x, y = next(each for each in axes.lines if each.get_label() == "data").get_xydata().T
    for row, column in [(0, 0), (2, 6), (7, 11)]:
        own = y[(x.astype(int) == column) & (y.astype(int) == row)]
        observed = fits[12 * row + column][0].series[0].columns["y"]
        assert np.corrcoef(own, observed)[0, 1] == pytest.approx(-1)  # row 0 is at the top
    assert [outlined(axes) for axes in plot.plates(tree).axes] == [[], [(2, 6)], []]
    assert "C7" in [text.get_text() for text in plot.estimates(tree).axes[1].texts]


@pytest.mark.parametrize("count", [6, 24, 96])
@pytest.mark.parametrize("draw", ["normal", "lognormal"])
def test_estimates_from_one_distribution_rarely_stand_out(count, draw):
    """100 quantities share the level of 1%, so a false alarm here is a fault."""
    estimates = getattr(np.random.default_rng(count), draw)(5, 1, 100 * count)
    summary = pd.DataFrame({"estimate": estimates, "parameter": np.arange(100 * count) // count})
    assert outlying_estimates(summary.assign(lower=np.nan, upper=np.nan, truth=np.nan)).empty


def test_regions_keep_their_labels_and_the_largest_is_not_called_the_worst(tmp_path, capsys):
    folder = started(tmp_path, cell(REGIONS))
    folder.commit("smc", [step(name, size) for name, size in REGIONS.items()])
    names = [text.get_text() for text in plot.estimates(tmp_path).axes[0].get_yticklabels()]
    assert names == list(REGIONS)
    assert overview(folder.tables()).rows[1][:2] == ["after", "33"]
    assert worst_fits(folder.tables()).empty
    show_run(folder, as_json=False)
    assert re.search(r"Emilia-Romagna .* 58.600 ± 0.030", capsys.readouterr().out)


def test_a_grid_says_which_cell_wins_where_and_shows_the_winners_fit(tmp_path):
    leads = {"A1": 10, "A2": 8, "B1": -5, "B2": 1}
    folder = started(tmp_path, cell(leads, "loser"), cell(leads, "winner"))
    folder.commit("loser", [step(well, 3, log_evidence=0.0) for well in leads])
    folder.commit("winner", [step(well, 3, log_evidence=lead) for well, lead in leads.items()])
    winners = winners_by_dataset(folder.tables().fits)
    assert list(winners["cell"]) == ["winner", "winner", "loser", "winner"]
    assert list(winners["lead"]) == [10, 8, 5, 1]
    html = page(folder)
    assert "Could not be drawn" not in html and 'data-plot="winners"' in html
    assert "on 2 datasets (A1 and A2); <code>loser</code> on 1 dataset (B1). Undecided: 1" in html
    assert "One fit: winner, dataset A1" in html


def test_subjects_of_one_dataset_get_a_tile_each():
    data, fit = step("a", 3)
    data = replace(data, series=tuple(replace(data.series[0], subject=well) for well in WELLS))
    (axes,) = plot.batch(to_tree(cell("a"), [(data, replace(fit, groups={}))])).axes
    assert [text.get_text() for text in axes.get_yticklabels()] == list("ABCDEFGH")


def test_plots_draw_on_the_axes_that_they_are_given():
    tree = to_tree(cell(REGIONS), [step(name, size) for name, size in REGIONS.items()])
    figure = Figure()
    axes = figure.subplots(2, 3)
    assert plot.data(tree, "Veneto", ax=axes[0, 0]) is figure
    plot.rates(tree, "Veneto", ax=axes[0, 1])
    plot.batch(tree, ax=axes[0, 2])
    with pytest.raises(InputError, match=r"3 panels, but got 1 axes.*plt.subplots\(1, 3\)"):
        plot.estimates(tree, ax=axes[1, 0])
    plot.estimates(tree, ax=axes[1])
    assert [each.get_ylabel() for each in axes[0, :2]] == ["y", "level"]
    assert [each.get_xlabel() for each in axes[1]] == ["before", "after", "tau"]
    assert len(figure.axes) == 6 and len(plot.data(tree, "Veneto").axes) == 2


def test_the_phase_portrait_has_the_known_nullclines_before_and_after_a_change():
    model = {
        "states": {"x": 1, "z": 1},
        "reactions": {"x -> 2 x": "level * x", "x + z -> 2 z": "x * z", "z -> 0": "2 * z"},
        "switching": {"level": ["before", "tau", "after"]},
        "parameters": dict.fromkeys(["before", "tau", "after"], "Uniform(0, 9)"),
        "observations": {"y": "Normal(x, 1)"},
    }
    data, fit = step("a", 3)
    circle = {"x": 2 + 1.9 * np.cos(np.arange(10)), "z": 2 + 1.9 * np.sin(np.arange(10))}
    dims = ("quantile", "subject", "row")
    fit.groups["states"] = {n: Variable(dims, np.tile(x, (7, 1, 1))) for n, x in circle.items()}
    panels = plot.phase(to_tree(replace(cell("a"), model=model), [(data, fit)])).axes
    for axes, level in zip(panels, fit.estimates[:2], strict=True):
        prey, predator = (each.get_paths()[0].vertices for each in axes.collections[1:])
        assert np.median(prey[:, 1]) == pytest.approx(level.estimate)
        assert np.median(predator[:, 0]) == pytest.approx(2)
