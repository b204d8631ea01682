import json
import socket

import pytest
from typer.testing import CliRunner

from switchray.cli.main import app
from switchray.errors import InputError
from switchray.methods.result import Diagnostic, Doubt, Estimate, Fit
from tests.results.made_up import MARCH, cell, dataset, finished, fit, started


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_summary_prints_dates_and_sends_messages_to_stderr(tmp_path):
    folder = started(tmp_path, cell(["[red]\x1b[2J", "b"]))
    answer = Fit(
        [Estimate("tau", 19.4, 1.5, 16.5, 22.5)],
        diagnostics=[Diagnostic(Doubt.CONVERGENCE, "Try more draws.")],
    )
    folder.commit("smc", [(dataset("[red]\x1b[2J", origin=MARCH), answer)])
    result = run("summary", tmp_path)
    assert "tau 2020-03-20 1.5 d 2020-03-17 2020-03-23" in " ".join(result.stdout.split())
    assert "dataset [red]" in result.stdout and "\x1b[2J" not in result.stdout
    assert "1 of 2 fits finished: 1 unreliable" in result.stderr
    assert "Try more draws." in result.stderr


def test_summary_of_many_datasets_is_an_overview_and_its_json_is_strict(tmp_path):
    datasets = [dataset(f"0{number}") for number in range(8)]
    finished(tmp_path, datasets)
    assert "RMSE" in run("summary", tmp_path).stdout
    text = run("summary", tmp_path, "--json", "--dataset", "07").stdout
    document = json.loads(text, parse_constant=pytest.fail)
    assert [row["dataset"] for row in document["fits"]] == ["07"]
    assert document["estimates"][2]["estimate"] == fit(datasets[7]).estimates[2].estimate
    assert document["fits"][0]["bic"] is None
    with pytest.raises(InputError, match="no dataset `7`"):
        run("summary", tmp_path, "--dataset", "7")


def test_the_report_of_one_dataset_goes_beside_the_runs(tmp_path):
    folder = started(tmp_path / "run", cell(["../a", "b"]))
    folder.commit("smc", [(dataset("../a"), Fit(failure="It blew up."))])
    assert run("report", folder, "--dataset", "../a").exit_code == 0
    (written,) = tmp_path.rglob("*.html")
    assert written == tmp_path / "run/report-_._a.html"
    assert "It blew up." in written.read_text()


def test_ui_says_what_is_wrong(tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="switchray sync RUN"):
        run("ui")
    (tmp_path / "mlflow.db").touch()
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="in use"):
        run("ui", "--port", taken.getsockname()[1])
