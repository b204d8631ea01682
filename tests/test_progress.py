"""On a clock that the test moves."""

import pytest

from switchray import progress


@pytest.fixture
def wait(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])

    def wait(seconds):
        now[0] += seconds

    return wait


def test_stages_nest_and_the_time_left_follows_the_pace(wait):
    seen = []
    with progress.listening(seen.append), progress.time_budget(None):
        with progress.stage("1 change", 0.0, 0.5), progress.stage("tempering", 0.0, 0.8):
            wait(10)
            progress.advance(0.5)
        assert not progress.out_of_time()
    assert seen[0] == progress.Progress("1 change", 0.0, None)
    assert seen[-1] == progress.Progress("1 change: tempering", 0.2, 40.0)


def test_repeated_work_is_paced_afresh(wait):
    seen = []
    with progress.listening(seen.append), progress.time_budget(1000):
        for seconds, fraction in [(1, 0.9), (1, 0.0), (30, 0.5), (900, 0.6)]:
            wait(seconds)
            progress.advance(fraction)
    assert [each.seconds_left for each in seen[2:]] == [30, 68]


def test_an_enclosing_budget_holds_and_compiling_is_free(wait):
    with progress.time_budget(5) as outer, progress.time_budget(None) as inner:
        wait(14)
        for span in [(1, 3), (4, 6), (0, 10)]:
            outer.leave_out(*span)
        assert not progress.out_of_time()
        wait(2)
        assert progress.out_of_time()
    assert (outer.ran_out, inner.ran_out, progress.out_of_time()) == (True, False, False)
