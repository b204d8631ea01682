"""What the filter needs of a model, with a message for each way of falling short."""

from switchray.data.dataset import Dataset
from switchray.spec.model import Model


def check_filtered(model: Model, dataset: Dataset | None = None) -> None:
    pass
