"""The mode of the posterior density, on the parameters' own scale."""

import numpy as np

from switchray.data.dataset import Dataset
from switchray.methods.point_estimation import maximise
from switchray.methods.point_estimation.options import OptimiserOptions as Options
from switchray.methods.requirements import require_priors
from switchray.methods.result import Fit
from switchray.spec.model import Model


def check(model: Model, options: Options) -> None:
    """Refuse a model with a parameter that has no prior, and what `mle` refuses."""
    require_priors(model, "map")
    maximise.check(model, options)


def fit(model: Model, dataset: Dataset, options: Options, rng: np.random.Generator) -> Fit:
    """The posterior mode, with Wald or profile intervals."""
    return maximise.maximise(model, dataset, options, rng, with_prior=True)
