from collections import Counter

import pytest

from switchray.cluster.devices import Device
from switchray.cluster.workers import Outcome
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import make_plan
from switchray.experiments.running.backlog import LARGEST_BATCH, Backlog, device_batch
from switchray.methods.result import Fit
from switchray.spec.experiment import Resources


def cell_of(datasets, times="0:50:0.1"):
    data = {"simulate": {"datasets": datasets, "times": times}}
    return make_plan(Draft({"model": "lotka_volterra", "data": data})).cells[0]


def work_through(cell, resources, seconds, fatal=()):
    """Each batch's labels, and the fits, for a worker that dies of the `fatal` datasets."""
    backlog, batches, fitted = Backlog({cell: cell.data.labels}, resources), [], []
    while backlog:
        batch = backlog.take(Device(), workers=1)
        batches.append(batch.labels)
        fits = [(cell.data.known(label), Fit()) for label in batch.labels]
        lost = "it died" if set(fatal) & set(batch.labels) else None
        fitted += backlog.settle(batch, Outcome(batch, seconds * len(fits), fits, lost))
    return batches, fitted


@pytest.mark.parametrize(("seconds", "largest"), [(0.001, LARGEST_BATCH), (0.5, 8), (60, 1)])
def test_a_batch_grows_to_a_few_seconds_of_work(seconds, largest):
    cell = cell_of(1000)
    batches, fitted = work_through(cell, Resources(), seconds)
    assert max(map(len, batches)) == largest
    assert [dataset.label for dataset, _ in fitted] == cell.data.labels


def test_a_fatal_dataset_is_cornered_and_tried_a_bounded_number_of_times():
    batches, fitted = work_through(cell_of(100), Resources(batch=50, retries=2), 0.1, fatal=["17"])
    assert Counter(batches)[("17",)] == 3
    assert len(fitted) == len({dataset.label for dataset, _ in fitted}) == 100
    ((label, message),) = [(d.label, fit.message) for d, fit in fitted if fit.status == "failed"]
    assert label == "17"
    assert "--retry-failed" in message


def test_a_device_batch_follows_the_memory_and_the_length_of_the_data():
    def size(device, times="0:50:0.1", **resources):
        return device_batch(Resources(**resources), device, cell_of(1, times), "1")

    small, large = Device("gpu", 2 << 30), Device("gpu", 8 << 30)
    assert size(Device()) == 1
    assert size(Device(), device_batch=4) == 4
    assert 1 <= size(large, "0:50:0.01") < size(small) < size(large)
