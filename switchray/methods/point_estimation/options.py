"""The options of `mle` and `map`."""

from typing import Literal

from pydantic import Field

from switchray.methods.options import LikelihoodOptions


class OptimiserOptions(LikelihoodOptions):
    """Where the local optimisations start, when they stop, and which intervals are profiled."""

    starts: int | None = Field(None, ge=1, le=10_000)  # 1 uses the start values alone
    search: Literal["auto", "tempered", "random"] = "auto"  # where the other starts come from
    profile: bool | tuple[str, ...] = False  # for all parameters, or for those named

    # A start stops once its next step would gain less than either of these...
    absolute_tolerance: float = Field(1e-8, gt=0, allow_inf_nan=False)
    relative_tolerance: float = Field(0.0, ge=0, lt=1)
    # ... or change every parameter by less than this share, or once it has reached the target.
    parameter_tolerance: float = Field(0.0, ge=0, lt=1)
    target: float | None = Field(None, allow_inf_nan=False)

    # For the search as a whole. A fit that runs into it is unreliable.
    max_evaluations: int | None = Field(None, ge=1)
