"""What a user sees of a fit under way."""

import logging

import pytest

from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import make_plan
from switchray.experiments.running import progress
from switchray.experiments.running.batch import Batch
from switchray.experiments.running.journal import Journal
from switchray.progress import Progress
from switchray.results.folder import CANCEL, RunFolder
from tests.experiments.level import MODEL, table

TEMPERING = Progress("tempering", 0.4, 150.0)


@pytest.fixture(scope="module")
def batch():
    (cell,) = make_plan(Draft.of_fit(MODEL, table(1), {})).cells
    return Batch(cell, ("[red]\x1b[2J",))


@pytest.mark.parametrize("fits", [1, 2])
def test_a_terminal_shows_the_stage_and_the_time_left(tmp_path, monkeypatch, capsys, batch, fits):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "120"}.items():
        monkeypatch.setenv(name, value)
    folder = RunFolder(tmp_path)
    with progress.watching(folder, Journal(folder), fits) as watch:
        watch.show(batch, TEMPERING)
    shown = capsys.readouterr().err
    assert "40%" in shown and "tempering, about 2 min left" in shown
    assert ("dataset `[red]" in shown) == (fits > 1) and "\x1b[2J" not in shown


def test_elsewhere_a_long_fit_writes_lines_and_can_be_cancelled(
    tmp_path, monkeypatch, caplog, batch
):
    monkeypatch.setattr(progress, "STAGE_SECONDS", -1)
    monkeypatch.setattr(progress, "CANCEL_SECONDS", -1)
    caplog.set_level(logging.INFO, "switchray")
    folder = RunFolder(tmp_path)
    with progress.watching(folder, Journal(folder), 1) as watch:
        watch.show(batch, TEMPERING)
        (tmp_path / CANCEL).touch()
        with pytest.raises(KeyboardInterrupt):
            watch.show(batch, TEMPERING)
    for text in (caplog.text, Journal(folder).lines[0]):
        assert "of smc: 40%, tempering, about 2 min left." in text
