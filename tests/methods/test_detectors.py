from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, logsumexp, softmax

from switchray.data.dataset import Series
from switchray.data.read import read_datasets
from switchray.errors import FitError, InputError
from switchray.methods.detectors.bayesian import SHRINKAGE, Bayesian
from switchray.methods.detectors.detect import DETECTORS, check_detection, detect_changes
from switchray.methods.detectors.least_squares import LeastSquares
from switchray.methods.detectors.options import DetectionOptions
from switchray.methods.detectors.segmented import Segmented
from switchray.methods.detectors.signal import make_signal
from switchray.spec.load import load_model

TIMES = np.arange(100.0)


def signal_of(times, **columns):
    return make_signal([Series(times, columns)], list(columns))


def ragged(seed, rows=12):
    """Uneven times with a replicate, and two columns with a gap."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 10, rows))
    times[4] = times[3]
    y, z = rng.normal(size=(2, rows)) + seed * (times > 5)
    y[7] = np.nan
    return times, y, z


def segments(times, columns, changes):
    """The standardised values of each column within each segment."""
    for y in columns:
        y = (y - np.nanmean(y)) / np.nanstd(y)
        for begin, end in pairwise([-np.inf, *changes, np.inf]):
            yield y[(times > begin) & (times <= end) & ~np.isnan(y)]


@pytest.mark.parametrize(("seed", "count", "gap"), [(0, 1, 0), (1, 2, 0), (2, 3, 0), (0, 2, 4)])
def test_least_squares_equals_enumeration(seed, count, gap):
    times, *columns = ragged(seed)
    candidates = [c for c in combinations(np.unique(times)[:-1], count) if all(np.diff(c) >= gap)]
    best = min(
        candidates,
        key=lambda c: sum(len(y) * y.var() for y in segments(times, columns, c) if len(y)),
    )
    signal = signal_of(times, y=columns[0], z=columns[1])
    assert tuple(LeastSquares(signal, 0.0, gap).find(count)) == best


@pytest.mark.parametrize(("seed", "rows"), [(0, 9), (3, 12), (20, 14)])
def test_bayesian_equals_enumeration(seed, rows):
    times, *columns = ragged(seed, rows)
    distinct = np.unique(times)
    detector = Bayesian(signal_of(times, y=columns[0], z=columns[1]))

    def log_marginal(changes):
        """The dense multivariate Gaussian, with its variance integrated in closed form."""
        parts = [y for y in segments(times, columns, changes) if len(y)]
        covariances = [np.eye(len(y)) + 1 / SHRINKAGE for y in parts]
        square = sum(y @ np.linalg.solve(c, y) for y, c in zip(parts, covariances, strict=True))
        size = sum(map(len, parts))
        volume = sum(np.linalg.slogdet(c)[1] for c in covariances)
        return gammaln(size / 2) - size / 2 * np.log(square) - volume / 2

    for count in (1, 2, 3):
        gaps = np.array(list(combinations(range(len(distinct) - 1), count)))
        middles = (distinct[gaps] + distinct[gaps + 1]) / 2
        prior = np.diff(distinct)[gaps].prod(axis=1)
        joint = np.log(prior / prior.sum()) + [log_marginal(each) for each in middles]
        assert detector.find(count) == pytest.approx(softmax(joint) @ middles, abs=1e-5)
        log_factor = detector.penalty(0) - detector.penalty(count)
        assert log_factor == pytest.approx(logsumexp(joint) - log_marginal([]), abs=1e-4)


@pytest.mark.parametrize("knots", [[6.3], [4.2, 13.7]])
def test_segmented_equals_piecewise_regression(knots):
    from piecewise_regression import Fit

    rng = np.random.default_rng(len(knots))
    times = np.sort(rng.uniform(0, 20, 80))
    hinges = sum((-2) ** (i + 1) * np.maximum(times - knot, 0) for i, knot in enumerate(knots))
    y = times + hinges + rng.normal(0, 0.7, 80)
    theirs = Fit(times, y, start_values=knots, n_boot=0, tolerance=1e-9).get_results()["estimates"]
    expected = sorted(theirs[f"breakpoint{i + 1}"]["estimate"] for i in range(len(knots)))
    assert Segmented(signal_of(times, y=y)).find(len(knots)) == pytest.approx(expected, abs=1e-4)


def test_segmented_fits_each_column_its_own_lines():
    times, y, z = ragged(1)
    residual = 0.0
    for values in (y, z):
        t, v = times[~np.isnan(values)], values[~np.isnan(values)]
        design = np.column_stack([t**0, t, np.maximum(t - 4, 0), np.maximum(t - 6.5, 0)])
        residual += np.linalg.lstsq(design, v / v.std())[1][0]
    cost = Segmented(signal_of(times, y=y, z=z)).cost(np.array([[4, 6.5]]))
    assert cost == pytest.approx(23 / 2 * np.log(residual))


def test_the_published_answers_on_the_gene_data(reference_data):
    model = load_model("gene_expression")
    datasets = read_datasets(reference_data / "gene/observations.csv", model)
    published = pd.read_csv(reference_data / "gene/detectors.csv")

    def found(detector):
        options = DetectionOptions(detector=detector)
        return np.array([detect_changes(model, each, options)["tau"] for each in datasets])

    assert found("least-squares").tolist() == published.strucchange.tolist()
    assert np.median(np.abs(found("bayesian") - published.mcp)) < 0.02  # its MCMC error


def levels(switching, per_subject=(), **priors):
    names = ("t1", "t2", "delay")
    text = str(switching)
    parameters = {n: "Uniform(0, 100)" for n in names if n in text} | priors
    parameters |= {n: {"prior": parameters[n], "per": "subject"} for n in per_subject}
    observations = {"y": "Normal(a, 1)"} | ({"z": "Normal(b, 1)"} if "b" in switching else {})
    return load_model(
        {"switching": switching, "parameters": parameters, "observations": observations}
    )


def steps(*changes, size=5.0, seed=0):
    """Up and down by turns, from each of these times on."""
    noise = np.random.default_rng(seed).normal(0, 0.3, len(TIMES))
    return size * (np.searchsorted(changes, TIMES, side="right") % 2) + noise


def detected(model, frame, **options):
    options = DetectionOptions(**options)
    check_detection(model, options)
    return detect_changes(model, read_datasets(pd.DataFrame(frame), model)[0], options)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_every_detector_copes_with_gaps_and_far_times(detector, origin):
    y = np.cumsum(steps(30, 70)) if detector == "segmented" else steps(30, 70)
    y[[0, 10, 11, 50]] = np.nan
    frame = {"t": origin + TIMES, "y": y}
    found = detected(levels({"a": [0, "t1", 1, "t2", 0]}), frame, detector=detector)
    assert [found["t1"] - origin, found["t2"] - origin] == pytest.approx([29.5, 69.5], abs=0.8)


@pytest.mark.parametrize(
    ("switching", "y", "z", "expected"),
    [
        ({"a": [0, "t1", 1], "b": [0, "t1", 1]}, [40], [40], {"t1": 39}),
        ({"a": [0, "t1", 1], "b": [0, "t2", 1]}, [60], [20], {"t1": 59, "t2": 19}),
        ({"a": [0, "t1", 1], "b": [0, "t1 + 7", 1]}, [40], [47], {"t1": 39}),
        ({"a": [0, "t1", 1], "b": [0, "t1 + delay", 1]}, [40], [52], {"t1": 39, "delay": 12}),
        ({"a": [0, "t1", 1, "t1 + 7", 0]}, [40, 47], [], {"t1": 39}),
        ({"a": [0, "t1 - 14", 1]}, [40], [], {"t1": 53}),
        ({"a": [0, "exp(t1)", 1]}, [41], [], {"t1": np.log(40)}),
        ({"a": [0, 29.5, 1, "t1", 0]}, [30, 80], [], {"t1": 79}),
        ({"a": [0, "t1", 1, "t2", 0], "b": [0, "t2", 1]}, [20, 65], [65], {"t1": 19, "t2": 64}),
    ],
)
@pytest.mark.parametrize("detector", ["least-squares", "bayesian"])
def test_times_that_are_shared_known_or_tied(switching, y, z, expected, detector):
    frame = {"t": TIMES, "y": steps(*y), "z": steps(*z, seed=1)}
    detect = {name: {"a": "y", "b": "z"}[name] for name in switching}
    found = detected(levels(switching), frame, detect=detect, detector=detector)
    assert found == pytest.approx(expected, abs=1e-6 if detector == "least-squares" else 0.51)


def test_subjects_share_a_time_or_have_their_own():
    def frame(*changes):
        return pd.concat(
            pd.DataFrame({"subject": f"s[{i}]", "t": TIMES, "y": 100**i * steps(at, seed=i)})[i::2]
            for i, at in enumerate(changes)
        )

    switching = {"a": [0, "t1", 1]}
    assert detected(levels(switching), frame(40, 40)) == pytest.approx({"t1": 39})
    own = detected(levels(switching, per_subject=["t1"]), frame(30, 61))
    assert own == pytest.approx({"t1[s[0]]": 28, "t1[s[1]]": 59})


@pytest.mark.parametrize("detector", ["least-squares", "bayesian", "rbeast"])
@pytest.mark.parametrize("changes", [[], [30, 70]])
def test_an_open_count_is_chosen(detector, changes):
    schedule = {"changes": [0, 1, 2, 3], "values": "Normal(0, 5)", "times": "Uniform(0, 100)"}
    found = detected(levels({"a": schedule}), {"t": TIMES, "y": steps(*changes)}, detector=detector)
    assert found.pop("a_changes") == len(changes)
    assert list(found.values()) == pytest.approx(changes, abs=1.01)


def test_a_long_series_is_searched_on_fewer_cuts():
    times = np.arange(20_000.0)
    y = (times >= 12_345) + np.random.default_rng(0).normal(0, 0.1, len(times))
    assert LeastSquares(signal_of(times, y=y)).find(1) == pytest.approx([12_344], abs=5)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("y", [[1.0], [1.0, 2.0], [3.0] * 30])
def test_without_a_change_to_find_the_fit_fails(detector, y):
    with pytest.raises(FitError, match=r"never vary|found no times"):
        detected(
            levels({"a": [0, "t1", 1, "t2", 0]}), {"t": range(len(y)), "y": y}, detector=detector
        )


@pytest.mark.parametrize(
    ("times", "detect", "message"),
    [
        ("t1", {"A": "y"}, "did you mean `a`"),
        ("t1", {"a": ["y", "x"]}, "does not observe `x`"),
        ("t1 + delay", {}, "switching.a: one detected time cannot give both"),
    ],
)
def test_mistakes_are_found_before_any_fit(times, detect, message):
    with pytest.raises(InputError, match=message):
        check_detection(levels({"a": [0, times, 1]}), DetectionOptions(detect=detect))
