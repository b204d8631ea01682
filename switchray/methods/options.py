"""The options that several methods share."""

from typing import ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

MAX_CHAINS, MAX_DRAWS = 64, 100_000


class MethodOptions(BaseModel):
    """What every method takes, and what it declares that it can do."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    is_sampler: ClassVar[bool] = False

    # For each dataset, compilation aside. A fit that runs into it is unreliable.
    max_seconds: float | None = Field(None, gt=0, allow_inf_nan=False)

    @property
    def gives_draws(self) -> bool:
        """Whether the method gives posterior draws, for a model with priors."""
        return self.is_sampler


class LikelihoodOptions(MethodOptions):
    """For the methods that solve the model's dynamics."""

    solver: Literal["auto", "lanes", "adaptive", "stiff", "dynr"] = "auto"
    predictions: Literal["quantiles", "draws", "none"] = "quantiles"
    forecast: float = Field(0.0, ge=0, allow_inf_nan=False)  # time to predict past the last row
    pointwise: bool = False  # keep each observation's log-likelihood, for LOO


class SamplerOptions(LikelihoodOptions):
    """For the methods that draw from the posterior."""

    is_sampler: ClassVar[bool] = True

    chains: int = Field(4, ge=2, le=MAX_CHAINS)
    draws: int = Field(500, ge=10, le=MAX_DRAWS)  # stored for each chain
