"""A digest that changes when what a fit sees does, however the file was saved."""

import hashlib
import json

import numpy as np

from switchray.data.dataset import Dataset


def fingerprint(dataset: Dataset) -> str:
    layout = [(s.subject, len(s.times), sorted(s.columns)) for s in dataset.series]
    origin = dataset.origin and dataset.origin.isoformat()
    digest = hashlib.sha256(
        json.dumps([origin, layout, sorted(dataset.changepoints.items())]).encode()
    )
    for series in dataset.series:
        values = np.array([series.times, *(series.columns[n] for n in sorted(series.columns))])
        # Zero and NaN each have more than one pattern of bits.
        digest.update(np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()[:16]
