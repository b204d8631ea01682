from datetime import datetime

import numpy as np
import pytest

from switchray.data.write import to_frame
from switchray.errors import InputError
from switchray.spec.simulation import SimulationSettings
from switchray.studies.design import read_design
from switchray.studies.simulation import simulate_dataset
from tests.data.tables import dosing, observing, read, same


def test_each_subject_gets_its_own_doses_after_the_rows_at_their_times():
    doses = [{"TIME": 12, "AMT": 5, "CMT": "central", "subjects": "b"}, "time=0,amt=9,ii=6,addl=1"]
    settings = SimulationSettings(times=[1, 12, 13], subjects=["a", "b"], doses=doses)
    regimens = read_design(dosing(), settings).doses
    assert regimens["a"].additional.tolist() == [1]
    assert regimens["b"].entries.tolist() == [0, 1]
    assert regimens["b"].rows_before.tolist() == [0, 2]


def test_dates_count_from_the_first_dose():
    doses = [{"time": "2020-03-01T08:00", "amt": 9}]
    settings = SimulationSettings(times=["2020-03-02"], time_unit="hour", doses=doses)
    design = read_design(dosing(), settings)
    assert (design.calendar.origin, design.times.tolist()) == (datetime(2020, 3, 1, 8), [16])


@pytest.mark.parametrize(
    ("model", "doses", "message"),
    [
        (dosing(), [], "must be told the regimen"),
        (observing("y"), ["time=0,amt=1"], "has no `doses`"),
        (dosing(), ["time=0,amt=1", "time=1,amt=1,addl=2"], "doses, column `addl`, row 2.*no II"),
        (dosing(), ["time=0,amt=1,subjects=7"], "no subject `7`"),
        (dosing(start=0), ["time=-1,amt=1"], "before the `start`"),
    ],
)
def test_a_wrong_regimen_is_refused(model, doses, message):
    with pytest.raises(InputError, match=message):
        read_design(model, SimulationSettings(times="1:3", doses=doses))


@pytest.mark.slow
def test_simulated_doses_follow_the_closed_form_and_read_back(tmp_path):
    model = dosing(
        states={"central": 0},
        equations={"central": "-k * central"},
        covariates=["F"],
        doses={"central": {"fraction": "F"}},
        observations={"conc": "Normal(central, 1e-6)"},
    )
    settings = SimulationSettings(
        times=[1, 2, 3],
        doses=["time=0,amt=100", "time=2,amt=50"],
        covariates={"F": 0.5},
        truth={"k": 0.3},
    )
    dataset = simulate_dataset(model, settings, seed=0, index=0)
    exact = 50 * np.exp(-0.3 * np.array([1, 2, 3])) + [0, 0, 25 * np.exp(-0.3)]
    np.testing.assert_allclose(dataset.series[0].columns["conc"], exact, rtol=1e-4)
    assert same(read(tmp_path, to_frame([dataset], model).to_csv(index=False), model), [dataset])
