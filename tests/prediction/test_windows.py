"""The scan for windows that fit badly, against planted ones and against pure noise."""

import numpy as np

from switchray.prediction.windows import scan

TIMES = np.arange(100_000.0)
NOISE = np.random.default_rng(0).normal(size=len(TIMES))


def test_a_shift_and_a_burst_are_found_in_a_long_series():
    residuals = NOISE.copy()
    residuals[500:503] = 6
    residuals[70_000:70_004] = [9, -9, 9, -9]
    residuals[::1000][1:60] = np.nan
    burst, shift, *_ = scan(TIMES, residuals)
    assert (burst.begin, burst.end) == (69_999.5, 70_003.5)
    assert np.allclose(shift, (3 * 6**2 / 2, 499.5, 502.5, 0))


def test_pure_noise_seldom_has_a_window():
    found = [bool(scan(TIMES[:500], part)) for part in NOISE.reshape(-1, 500)]
    assert np.mean(found) < 0.25
