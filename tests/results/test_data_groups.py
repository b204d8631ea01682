"""A dataset comes back whole from the arrays that are stored for it."""

from dataclasses import asdict

import numpy as np

from switchray.data.dataset import Dataset, Doses, Series
from switchray.results.data_groups import data_groups, label_names, stored_series


def test_rows_limits_labels_and_doses_come_back():
    one, text = np.ones(1, int), lambda *labels: np.array(labels, object)
    own = {"w": one * 70.0}, {"arm": text("b")}
    doses = Doses(one * 0.5, one, one * 9.0, 0 * one, 0.0 * one, one * 2.0, one, one, one < 0, *own)
    series = tuple(
        Series(
            np.arange(float(n)),
            {"y": np.arange(n) / 2, "w": np.full(n, 70.0)},
            subject,
            censoring={"y": -np.eye(n, dtype=int)[0]},
            labels={"arm": text(*arm * n)},
            doses=given,
        )
        for n, subject, arm, given in ((2, "p", "b", doses), (3, "q", "a", None))
    )
    dataset = Dataset("1", series)
    back = stored_series(data_groups(dataset, ["y"]), dataset.subjects, label_names(dataset))
    np.testing.assert_equal([*map(asdict, back)], [*map(asdict, series)])
