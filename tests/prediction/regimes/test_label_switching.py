import numpy as np
from scipy.special import expit, softmax

from switchray.prediction.regimes.label_switching import find_switching

RNG = np.random.default_rng(0)


def test_the_draws_in_which_two_of_three_regimes_trade_places():
    logits = 4 * np.eye(3)[RNG.integers(3, size=(2, 50))] + RNG.normal(size=(200, 2, 50, 3))
    probability, switched = softmax(logits, axis=-1), RNG.random(200) < 0.3
    probability[:, 1, 30:] = np.nan  # a shorter subject
    assert find_switching(probability) is None
    probability[switched] = probability[switched][..., ::-1]
    found = find_switching(probability)
    assert found.regimes == [0, 2] and (found.exchanged == switched).all()


def test_doubt_about_how_common_a_regime_is_is_no_exchange():
    high = expit(RNG.normal(size=80) + RNG.normal(0, 5, (200, 1)))[:, None]
    assert find_switching(np.stack([1 - high, high], axis=-1)) is None
