"""Small models and files for the reader's tests."""

import numpy as np

from switchray.data.fingerprint import fingerprint
from switchray.data.read import read_datasets
from switchray.spec.load import load_model
from switchray.spec.table import TableSettings


def observing(*columns, family="Normal(level, 1)", **more):
    document = {"parameters": {"level": "Gamma(2, 1)"}, **more}
    return load_model({**document, "observations": dict.fromkeys(columns, family)})


def read(folder, content, model=None, **settings):
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_datasets(path, model or observing("y"), TableSettings(**settings))


def plain(datasets):
    """Everything that was read, in a form that compares with `==`."""
    return [
        (
            d.label,
            s.subject,
            d.origin,
            listed(s.times),
            {n: listed(v) for n, v in s.columns.items()},
        )
        for d in datasets
        for s in d.series
    ]


def listed(values):
    return [None if np.isnan(value) else value for value in values.tolist()]


def column(datasets, name="y"):
    return listed(datasets[0].series[0].columns[name])


def times(datasets):
    return listed(datasets[0].series[0].times)


def dosing(*columns, **more):
    document = {
        "states": {"depot": 0, "central": 0},
        "equations": {"depot": "-k * depot", "central": "k * depot - central"},
        "parameters": {"k": "Gamma(2, 1)"},
        "doses": {"depot": {"cmt": 1}, "central": {"cmt": 2}},
        "observations": dict.fromkeys(columns or ["conc"], "Normal(central, 1)"),
    }
    return load_model(document | more)


def by_group(column, **more):
    return observing("y", parameters={"level": {"prior": "Gamma(2, 1)", "per": column}}, **more)


def same(datasets, others):
    """Whether a fit would see the same, in datasets of the same labels."""
    mine, theirs = ([(d.label, fingerprint(d)) for d in each] for each in (datasets, others))
    return mine == theirs
