"""Maximum likelihood. A prior only says where to start and what values are possible."""

import numpy as np

from switchray.data.dataset import Dataset
from switchray.methods.point_estimation.maximise import check, maximise
from switchray.methods.point_estimation.options import OptimiserOptions as Options
from switchray.methods.result import Fit
from switchray.spec.model import Model

__all__ = ["Options", "check", "fit"]


def fit(model: Model, dataset: Dataset, options: Options, rng: np.random.Generator) -> Fit:
    """The maximum-likelihood estimate, with Wald or profile intervals."""
    return maximise(model, dataset, options, rng, with_prior=False)
