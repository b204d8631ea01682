from itertools import product

import numpy as np
from scipy.stats import norm

from switchray.prediction import smoothing
from switchray.prediction.regimes.spells import spells
from tests.likelihood.filtered.oracles import problem, series

MODEL = {
    "parameters": {"lift": {"start": 2}},
    "regimes": {
        "off": {"transitions": {"off": "logit(0.8)"}, "observations": {"y": "Normal(0, 1)"}},
        "on": {"transitions": {"on": "logit(0.8)"}, "observations": {"y": "Normal(lift, 1)"}},
    },
}
Y = np.array([-1, 0, -0.5, 0.8, 0.7, 2.2, 3.5, 2.4, 0.9, 0.3, -1, 0.2, -0.4])
TIMES = 10.0 + 2 * np.arange(len(Y))


def test_the_intervals_equal_those_from_all_paths_of_two_draws():
    paths, lifts = np.array(list(product([0, 1], repeat=len(Y)))), np.array([[1.5], [2.5]])
    prior = np.where(np.diff(paths), 0.2, 0.8).prod(axis=1)
    joint = [prior * norm.pdf(Y, lift * paths).prod(axis=1) for lift in lifts]
    weights = np.mean([each / each.sum() for each in joint], axis=0)
    fitted = problem(MODEL, series(TIMES, y=Y))
    found = list(spells(fitted.dataset.series, smoothing.smooth(fitted, lifts)))
    assert [each.regime_index for each in found] == [0, 1, 0]

    on, spell = weights @ paths, found[1]
    assert [spell.start, spell.end] == TIMES[on > 0.5][[0, -1]].tolist()
    peak = on.argmax()
    assert np.isclose(spell.probability, on[peak])
    first = peak + 1 - paths[:, peak::-1].cumprod(axis=1).sum(axis=1)
    last = peak - 1 + paths[:, peak:].cumprod(axis=1).sum(axis=1)
    given = {"weights": weights * paths[:, peak], "method": "inverted_cdf"}
    starts, ends = (TIMES[np.quantile(rows, [0.025, 0.975], **given)] for rows in (first, last))
    assert [spell.start_lower, spell.start_upper] == starts.tolist()
    assert [spell.end_lower, spell.end_upper] == ends.tolist()
    assert starts[0] < starts[1] and ends[0] < ends[1]
