import numpy as np
import pytest
import xarray as xr

import switchray
from tests.experiments.level import METHOD, MODEL, numbers, run_here, table, write_study


@pytest.mark.slow
def test_fit_gives_the_commands_numbers_and_leaves_no_file(tmp_path, monkeypatch):
    run_here(write_study(tmp_path / "study", 2), tmp_path / "study" / "run")
    monkeypatch.chdir(tmp_path)
    fit = switchray.fit(MODEL, table(2).rename(columns={"time": "hour"}), METHOD, time="hour")

    assert isinstance(fit, xr.DataTree)
    assert fit.posterior["tau"].dims == ("chain", "draw", "dataset")
    expected = numbers("study/run").query("parameter == 'tau'")["estimate"]
    assert fit.estimates["tau"].sel(statistic="estimate").values.tolist() == expected.tolist()
    assert [file.name for file in tmp_path.iterdir()] == ["study"]


@pytest.mark.slow
def test_a_failed_fit_warns_and_nothing_but_failures_raises():
    data = table(2)
    data.loc[data["dataset"] == "d0", "y"] = np.nan
    with pytest.warns(UserWarning, match="dataset `d0`: failed"):
        switchray.fit(MODEL, data, METHOD)
    data = table(1).assign(y=1e200)
    with pytest.raises(switchray.FitError, match="dataset `d0`: failed"):
        switchray.fit(MODEL, data, METHOD)


def test_a_misspelt_keyword_is_named():
    with pytest.raises(switchray.InputError, match="did you mean `subject`"):
        switchray.fit(MODEL, table(1), subjcet="id")


def test_the_log_likelihood_is_of_one_dataset():
    data = table(1)
    value = switchray.log_likelihood(MODEL, data)({"before": 0.0, "after": 3.0, "tau": 10.0})
    residuals = (data["y"] - 3 * (data["time"] >= 10)) / 0.5
    assert float(value) == pytest.approx(-(residuals**2 + np.log(2 * np.pi * 0.25)).sum() / 2)
    with pytest.raises(switchray.InputError, match="2 datasets"):
        switchray.log_likelihood(MODEL, table(2))


def test_every_public_name_exists():
    assert all(getattr(switchray, name) for name in switchray.__all__)
