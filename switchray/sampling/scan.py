"""A multiscale scan for the short window of rows in which another level would fit best.

A pulse of a few rows is a mode too narrow for draws from the prior to hit, with nothing around it
that leads there. So windows of every length are tried, each half over the last (the seeded
intervals of Kovács et al. 2023). A parabola through three heights gives each window's best height,
as in a score test. The shortest windows are tried only inside the best longer ones (a beam
search). The best windows of each length are then improved by a compass search (Kolda, Lewis and
Torczon 2003).

A pulse is (first row, row after its last, height), and sets of them are [pulse, 3].
"""

import math
from collections.abc import Callable

import numpy as np

Score = Callable[[np.ndarray], np.ndarray]  # the log-likelihood [pulse] of pulses[pulse, 3]

# Every window is tried down to this length. A single row that outweighs its prior odds (a gain
# of 15 among 2,000 rows) still stands out of such a window by 2.7 standard errors.
_SHORTEST_COMPLETE = 4
_MOST_WINDOWS = 4096  # of one length, which bounds the cost on a long series
_BEAM_SHARE = 1 / 16  # of the last complete set of windows: those above 1.9 standard errors
_KEPT = 2  # windows of each length, for the compass search
_COMPASS_STEPS = 8
_HEIGHT_FACTORS = (1, 1 / 8, 1 / 4, 1 / 2, 2, 4)  # a vertex is far off where the score is skewed
_FLATTEST = 0.25  # of the median curvature; a noise level's vanishes by chance in some windows
_PROBE_LADDER = 4.0 ** -np.arange(16)  # of the largest height, to find one standard error
_SIGNS = np.array([-1.0, 0.0, 1.0])


def promising_pulses(score: Score, rows: int, largest_height: float) -> np.ndarray:
    """A few pulses of each length, with about their best heights."""
    length = 2 ** max(math.floor(math.log2(rows)) - 1, 0)
    starts = _every_start(rows, length)
    probe = _standard_error(score, _windows(starts, length, rows), largest_height)
    kept, beam = [], _KEPT
    while True:
        pulses, values = _at_best_heights(score, _windows(starts, length, rows), probe)
        order = np.argsort(-values)
        kept.append(pulses[_apart(starts, order, length)])
        if length == 1:
            return np.vstack(kept)
        length, probe = length // 2, probe * math.sqrt(2)
        if length >= _SHORTEST_COMPLETE and 2 * rows / length <= _MOST_WINDOWS:
            starts = _every_start(rows, length)
            beam = max(_KEPT, math.ceil(_BEAM_SHARE * len(starts)))
        else:
            inside = starts[order[:beam], None] + np.array([0, length // 2, length])
            starts = np.unique(inside[inside < rows])


def improved(score: Score, pulses: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The pulses after a compass search in their ends and their heights, and their scores."""
    moves = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])  # staying comes first, and wins ties
    each = np.arange(len(pulses))
    tried = pulses[:, None] * [[1, 1, factor] for factor in _HEIGHT_FACTORS]
    pulses = tried[each, score(tried.reshape(-1, 3)).reshape(len(each), -1).argmax(axis=1)]
    steps = np.column_stack([np.diff(pulses[:, :2]).repeat(2, axis=1) / 4, pulses[:, 2] / 2])
    for _ in range(_COMPASS_STEPS):
        steps[:, :2] = np.ceil(steps[:, :2])
        tried = pulses[:, None] + moves * steps[:, None]
        tried[..., :2] = tried[..., :2].clip(0, rows)
        values = score(tried.reshape(-1, 3)).reshape(tried.shape[:2])
        values[tried[..., 0] >= tried[..., 1]] = -np.inf
        best = values.argmax(axis=1)
        pulses = tried[each, best]
        steps[np.maximum(values[:, 1:4], values[:, 4:]) <= values[:, :1]] /= 2
    return pulses, values[each, best]


def _every_start(rows: int, length: int) -> np.ndarray:
    stride = max(length // 2, 1)
    return np.arange(0, rows - length + stride, stride)


def _windows(starts: np.ndarray, length: int, rows: int) -> np.ndarray:
    return np.column_stack([starts, np.minimum(starts + length, rows)])


def _scores(score: Score, windows: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """[window, height]"""
    pulses = np.column_stack([windows.repeat(len(heights), axis=0), np.tile(heights, len(windows))])
    return score(pulses).reshape(len(windows), -1)


def _standard_error(score: Score, windows: np.ndarray, largest: float) -> float:
    """The largest height, roughly, that changes a typical window's score by less than 1."""
    heights = largest * _PROBE_LADDER
    values = _scores(score, windows, np.append(0.0, heights))
    with np.errstate(invalid="ignore"):
        small = (np.abs(values[:, 1:] - values[:, :1]) < 1).mean(axis=0) >= 0.5
    return float(heights[small.argmax() if small.any() else -1])


def _at_best_heights(
    score: Score, windows: np.ndarray, probe: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pulses and their scores: at the parabola's vertex, or failing that at the best probe."""
    values = _scores(score, windows, probe * _SIGNS)
    down, level, up = values.T
    with np.errstate(all="ignore"):
        slope, curvature = (up - down) / 2, 2 * level - up - down
        known = np.isfinite(curvature)
        typical = np.median(curvature[known]) if known.any() else 0.0
        curvature = np.maximum(curvature, _FLATTEST * typical)
        concave = known & (curvature > 0)
        heights = np.where(concave, slope / curvature, _SIGNS[values.argmax(axis=1)])
        best = np.where(concave, level + slope * heights / 2, values.max(axis=1))
    return np.column_stack([windows, probe * heights]), best


def _apart(starts: np.ndarray, order: np.ndarray, length: int) -> list[int]:
    """The first few in this order whose windows do not overlap."""
    chosen: list[int] = []
    while len(order) and len(chosen) < _KEPT:
        chosen.append(order[0])
        order = order[np.abs(starts[order] - starts[order[0]]) >= length]
    return chosen
