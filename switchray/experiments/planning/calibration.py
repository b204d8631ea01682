"""Simulation-based calibration as an experiment: truths from the prior, fitted by a sampler."""

from collections.abc import Mapping
from typing import Any

from switchray.errors import InputError
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import Plan, make_plan


def calibration_draft(model: Any, design: Mapping[str, Any], **keys: Any) -> Draft:
    """The experiment `MODEL-sbc`. `design` holds keys of `data.simulate`; None is left out."""
    simulate = {key: value for key, value in design.items() if value is not None}
    draft = Draft.of_model(model, {"simulate": simulate}, **keys)
    return draft.with_value("name", f"{draft.document['name']}-sbc")


def calibration_plan(draft: Draft) -> Plan:
    """The draft's plan, which is refused unless every cell's truths can be ranked."""
    plan = make_plan(draft)
    for cell in plan.cells:
        model = cell.model
        if bare := [name for name in model.estimated if model.parameters[name].prior is None]:
            raise InputError(
                f"{model.source}: parameters.{bare[0]}: calibration draws truths from the priors, "
                f"and `{bare[0]}` has none; give it a distribution"
            )
        if not model.estimated and not model.open_switching:
            raise InputError(
                f"{model.source}: every parameter is fixed, so there is nothing to calibrate"
            )
        if not cell.truths_from_prior:
            raise InputError(
                "truths that are not drawn from the fitting prior make a recovery study, not a "
                "calibration; leave `data.simulate.truth` out, or use `switchray submit`"
            )
        if not cell.is_calibrated:
            raise InputError(
                f"--method: `{cell.method.name}` gives no draws to rank; use smc, nuts or abc"
            )
    return plan
