"""Five problems with the answers of the R package dynr, and how close ours must come.

The data is dynr's (Ou, Hunter, Chow and co-authors; github.com/mhunter1/dynr), as CSV files.
Problem 1's answers are those of dynr's vignette; the others came from dynr 0.1.16.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from switchray.data.dataset import Dataset
from switchray.data.read import read_datasets
from switchray.evaluation.scope import Scope
from switchray.methods.result import Fit
from switchray.methods.table import choose_method
from switchray.spec.load import load_model
from switchray.spec.model import Model
from switchray.spec.table import TableSettings

CONFIGS = Path(__file__).parents[2] / "configs" / "dynr"


@dataclass(frozen=True)
class Reference:
    model_file: str | Path
    data_file: str
    start: float  # -2LL at the start values, in dynr's scheme
    deviance: float
    bic: float
    estimates: dict[str, tuple[float, float]]  # with their standard errors
    estimate_tolerance: float  # in standard errors, unless `absolute`
    error_tolerance: float  # relative
    deviance_tolerance: dict[str, float]  # by solver
    absolute: bool = False
    subjects: int = 1000

    @property
    def model(self) -> Model:
        return load_model(self.model_file)

    @property
    def point(self) -> np.ndarray:
        return np.array([self.estimates[name][0] for name in self.model.estimated])

    def table(self, folder: str | Path) -> pd.DataFrame:
        table = pd.read_csv(f"{folder}/dynr/{self.data_file}").rename(columns={"times": "time"})
        return table[table["id"] <= self.subjects]

    def dataset(self, table: pd.DataFrame) -> Dataset:
        return read_datasets(table, self.model, TableSettings(subject="id"))[0]

    def fit(self, table: pd.DataFrame, **options: object) -> Fit:
        model = self.model
        method = choose_method({"name": "mle", **options}, model)
        return method.fit(model, self.dataset(table), np.random.default_rng(0))

    def misses(self, fit: Fit, solver: str) -> dict[str, float]:
        """The largest differences from dynr, each as a share of its tolerance."""
        ours = {each.name: (each.estimate, each.sd) for each in fit.estimates}
        estimates, errors = np.array([ours[name] for name in self.estimates]).T
        theirs, their_errors = np.array(list(self.estimates.values())).T
        allowed = self.estimate_tolerance * (1 if self.absolute else their_errors)
        deviance = float(fit.metrics["deviance"])
        return {
            "estimates": np.max(np.abs(estimates - theirs) / allowed),
            "errors": np.max(np.abs(errors / their_errors - 1)) / self.error_tolerance,
            "deviance": abs(deviance - self.deviance) / self.deviance_tolerance[solver],
        }


PROBLEMS = {
    1: Reference(
        "predator_prey",
        "PPsim.csv",
        start=4914.51955,
        deviance=2843.19,
        bic=2884.64,
        estimates={
            "a": (1.9637320, 0.06946322),
            "b": (1.9327832, 0.06216237),
            "c": (1.0023304, 0.03062620),
            "d": (0.9608279, 0.02628627),
            "var_1": (0.2399578, 0.01089095),
            "var_2": (0.2380317, 0.01072899),
        },
        estimate_tolerance=0.005,
        absolute=True,
        error_tolerance=0.02,
        deviance_tolerance={"dynr": 0.01, "auto": 0.15},
    ),
    2: Reference(
        "predator_prey_regimes",
        "RSPPsim.csv",
        subjects=10,
        start=17793.83183,
        deviance=9552.6531,
        bic=9640.72,
        estimates={
            "a": (2.01291, 0.03039),
            "b": (0.99900, 0.01540),
            "c": (3.95312, 0.07759),
            "d": (0.98708, 0.01851),
            "e": (0.24406, 0.00999),
            "f": (4.89346, 0.11275),
            "var": (0.24875, 0.00476),
            "int_1": (-2.72577, 0.14595),
            "int_2": (0.0, 0.17388),
            "slp_1": (2.31117, 0.28272),
            "slp_2": (3.93090, 0.39137),
        },
        estimate_tolerance=0.3,
        error_tolerance=0.03,
        deviance_tolerance={"dynr": 0.03, "auto": 0.6},
    ),
    3: Reference(
        CONFIGS / "oscillator.yaml",
        "Oscillator.csv",
        start=4214.13011,
        deviance=4067.8750,
        bic=4102.41,
        estimates={
            "spring": (-0.25072, 0.03247),
            "friction": (-0.62356, 0.11611),
            "dnoise": (1.53072, 0.44161),
            "mnoise": (1.62354, 0.10467),
            "inipos": (0.13523, 1.42236),
        },
        estimate_tolerance=0.15,
        error_tolerance=0.05,
        deviance_tolerance={"dynr": 0.01, "auto": 0.06},
    ),
    4: Reference(
        CONFIGS / "emg_simulated.yaml",
        "EMGsim.csv",
        start=1442.52237,
        deviance=748.2651,
        bic=804.20,
        estimates={
            "phi_1": (0.31438, 0.05497),
            "phi_2": (0.92728, 0.02728),
            "beta_1": (0.01194, 0.03975),
            "beta_2": (0.45294, 0.17507),
            "mu_1": (2.98584, 0.08882),
            "mu_2": (4.18438, 0.46838),
            "q": (0.23233, 0.01501),
            "c11": (4.49392, 0.58604),
            "c21": (-4.50858, 0.71471),
        },
        estimate_tolerance=0.02,
        error_tolerance=0.01,
        deviance_tolerance={"dynr": 0.01, "auto": 0.01},
    ),
    5: Reference(
        CONFIGS / "emg.yaml",
        "EMG.csv",
        start=2403.89868,
        deviance=1038.2966,
        bic=1090.65,
        estimates={
            "phi_1": (0.24554, 0.05345),
            "phi_2": (0.51990, 0.04874),
            "beta_2": (0.55244, 0.05090),
            "mu_1": (4.56085, 0.02940),
            "mu_2": (4.59508, 0.16746),
            "q": (0.24578, 0.01411),
            "c11": (5.27403, 0.69438),
            "c21": (-4.74684, 0.94466),
        },
        estimate_tolerance=0.02,
        error_tolerance=0.01,
        deviance_tolerance={"dynr": 0.01, "auto": 0.01},
    ),
}


def start_values(model: Model) -> np.ndarray:
    starts = (model.parameters[name].start for name in model.estimated)
    return np.array([Scope({}).evaluate(start) for start in starts if start is not None])
