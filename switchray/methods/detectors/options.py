"""The options of every method that fixes its changepoints before it fits."""

from typing import Literal

from pydantic import Field, model_validator

from switchray.methods.options import MethodOptions


class DetectionOptions(MethodOptions):
    """Which detector looks at which columns, or the table of times to use instead."""

    detector: Literal["least-squares", "segmented", "bayesian", "rbeast"] = "least-squares"
    # Schedule -> the observed columns that show its changes; by default all of them.
    detect: dict[str, str | list[str]] = Field(default_factory=dict)
    # The least share of the rows in a segment; each detector has its own default.
    min_segment: float | None = Field(None, ge=0, le=0.5)
    # A table of times to use instead; whoever reads the data puts them into each dataset.
    changepoints: str | None = None
    column: str | dict[str, str] | None = None  # of that table

    @model_validator(mode="after")
    def _column_has_a_table(self) -> "DetectionOptions":
        if self.column is not None and self.changepoints is None:
            raise ValueError(
                "`column` belongs to a table of `changepoints`; to choose the columns that a "
                "detector looks at, write `detect: {schedule: column}`"
            )
        return self
