"""Running a method on many datasets, so that one bad dataset never stops the others."""

import logging
import time
from collections.abc import Sequence
from copy import deepcopy
from functools import partial

import jax
import numpy as np

from switchray.backend.kernels import together
from switchray.data.dataset import Dataset
from switchray.errors import FitError, InputError
from switchray.methods.result import Fit
from switchray.methods.table import Method
from switchray.spec.model import Model


def fit_all(
    method: Method,
    model: Model,
    datasets: Sequence[Dataset],
    rngs: Sequence[np.random.Generator],
    device_batch: int = 1,
) -> list[Fit]:
    """`device_batch` datasets share each device call; fewer, if the device's memory runs out."""
    fits: list[Fit] = []
    while len(fits) < len(datasets):
        group = range(len(fits), min(len(fits) + device_batch, len(datasets)))
        # A copy of each generator, so that a second attempt gives the same numbers.
        tasks = [partial(_fit, method, model, datasets[i], deepcopy(rngs[i])) for i in group]
        started = time.perf_counter()
        try:
            finished = together(tasks)
        except MemoryError:
            if len(group) > 1:
                device_batch = len(group) // 2
                continue
            finished = [Fit(failure="Out of memory; give each worker more, or fit fewer rows.")]
        (device,) = jax.device_put(0.0).devices()  # the default one, which a worker may change
        for fit in finished:
            fit.metrics["seconds"] = (time.perf_counter() - started) / len(group)
            fit.metrics["device"] = "cpu" if device.platform == "cpu" else device.device_kind
        fits += finished
    return fits


def _fit(method: Method, model: Model, dataset: Dataset, rng: np.random.Generator) -> Fit:
    columns = (series.columns[name] for series in dataset.series for name in model.observed)
    if all(np.isnan(column).all() for column in columns):
        return Fit(failure="The dataset has no observed value; every cell is missing.")
    try:
        return method.fit(model, dataset, rng)
    except (FitError, InputError) as error:
        return Fit(failure=str(error))
    except Exception as error:
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            raise MemoryError from error
        logging.getLogger("switchray").debug("dataset %r", dataset.label, exc_info=True)
        return Fit(failure=f"Unexpected {type(error).__name__}: {error}")
