import numpy as np
import pandas as pd
import pytest

from switchray.studies.recovery import recovery_metrics


def test_metrics_equal_their_definitions():
    summary = pd.DataFrame(
        {
            "parameter": "k",
            "truth": [1.0, 2.0, 3.0, np.nan],
            "estimate": [2.0, 1.0, 6.0, 100.0],
            "lower": [0.0, 0.0, 4.0, 0.0],
            "upper": [3.0, 2.0, 7.0, 1.0],
        }
    )
    assert recovery_metrics(summary) == pytest.approx(
        {
            "bias/k": 1.0,
            "rmse/k": np.sqrt(11 / 3),
            "relative_error/k": (1 + 0.5 + 1) / 3,
            "coverage/k": 2 / 3,
            "correlation/k": 4 / np.sqrt(2 * 14),
        }
    )


def test_subjects_are_pooled_and_undefined_measures_left_out():
    summary = pd.DataFrame(
        {"parameter": ["k[a]", "k[b [1]]", "k[c]"], "truth": 0.0, "estimate": [1.0, 1.0, 1.0]}
    )
    assert recovery_metrics(summary) == {"bias/k": 1.0, "rmse/k": 1.0}


def test_no_truth_gives_no_metrics():
    assert recovery_metrics(pd.DataFrame({"parameter": ["k"], "estimate": [1.0]})) == {}
    assert recovery_metrics(pd.DataFrame()) == {}
