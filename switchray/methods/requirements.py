"""What methods ask of a model."""

from switchray.errors import InputError
from switchray.spec.model import Model


def require_unknowns(model: Model) -> None:
    """Refuse a model with nothing to estimate."""
    if not model.estimated and not model.open_switching:
        raise InputError(
            f"{model.source}: parameters: all are fixed, so there is nothing to fit; "
            "give one a prior, such as `LogNormal(log(0.5), 1)`"
        )


def require_priors(model: Model, method: str) -> None:
    """Refuse a model in which an estimated parameter has no prior."""
    for name in model.estimated:
        if model.parameters[name].prior is None:
            raise InputError(
                f"{model.source}: parameters.{name}: `{method}` needs a prior; give it a "
                "distribution such as `LogNormal(log(0.5), 1)`, or use `--method mle`"
            )
