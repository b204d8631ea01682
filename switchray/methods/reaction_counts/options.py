"""The options that the event-count methods share."""

from typing import Literal

from pydantic import Field

from switchray.methods.detectors.options import DetectionOptions
from switchray.methods.options import MethodOptions


class EventOptions(DetectionOptions):
    """What every event-count method takes."""

    corrections: Literal["error", "clip"] = "error"  # for changes that no reaction can produce
    predictions: Literal["quantiles", "none"] = "quantiles"


class GaussianOptions(EventOptions):
    """For the methods whose steps are Gaussian, and so may carry noise."""

    noise_variance: float = Field(0.0, ge=0, allow_inf_nan=False)  # of each change in a count


class NewtonOptions(MethodOptions):
    """When the EM-Newton iterations stop."""

    tolerance: float = Field(1e-6, gt=0)  # on the distance to the maximum in the log rates, summed
    max_iterations: int = Field(300, ge=1, le=1_000_000)
