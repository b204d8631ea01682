"""The pages as Chromium shows them."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from base64 import b64decode
from contextlib import contextmanager, suppress
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest

from switchray.methods.result import Doubt, Estimate, Variable
from switchray.reporting.artifacts import cell_plots
from switchray.reporting.page.render import write_report
from switchray.results.tracking.server import TrackingServer
from switchray.results.tracking.sync import sync
from tests.results import made_up

pytestmark = pytest.mark.slow

PLOTS = {
    "sampled": {"data", "counts", "rates", "priors", "pairs"},
    "optimised": {"data", "rates", "starts", "profiles"},
    "grid": {"cells", "estimates", "ecdf", "ranks", "data", "rates"},
    "regimes": {"data", "regimes"},
    "events": {"data", "subjects", "events"},
}
ANSWERS = {
    "sampled": "level most probably changed once",
    "optimised": "on 2020-03-13",
    "grid": "Calibration",
    "regimes": "of the rows in wild",
    "events": "birth ranges from",
}
# Texts of a plot that overlap one another or leave it.
CLASHES = """() => {
  const page = document.querySelector("svg").getBoundingClientRect();
  const texts = [...document.querySelectorAll("svg text")].filter(t => t.textContent.trim())
    .map(t => [t.textContent, t.getBoundingClientRect()]);
  const shared = (a, b) => Math.min(Math.min(a.right, b.right) - Math.max(a.left, b.left),
                                    Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) - 2);
  const outside = a => a.left < page.left || a.right > page.right || a.top < page.top
                       || a.bottom > page.bottom;
  return texts.flatMap(([text, a], i) => [
    ...(outside(a) ? [[text]] : []),
    ...texts.slice(0, i).filter(([, b]) => shared(a, b) > 0).map(([other]) => [text, other])]);
}"""


def inspect_report(browser, folder, screenshot):
    """The page's answer, and each plot's texts, once nothing is found wrong with them."""
    page, requests = browser.new_page(viewport={"width": 1000, "height": 800}, offline=True), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(url := f"file://{folder.place.url}/report.html")
    page.screenshot(path=screenshot, full_page=True)
    assert [each for each in requests if not each.startswith("data:")] == [url]
    assert page.evaluate("document.documentElement.scrollWidth") <= 1000
    assert page.locator("script").count() == 0
    assert page.locator("math").count() > 0
    assert "Could not be drawn" not in page.inner_text("body")
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    answer, texts = page.inner_text("#answer"), {}
    images = "[...document.images].map(image => [image.parentNode.dataset.plot, image.src])"
    for name, source in page.evaluate(images):
        page.set_content(b64decode(source.partition(",")[2]).decode())
        assert page.evaluate(CLASHES) == [], name
        texts[name] = page.locator("svg text").all_text_contents()
    page.close()
    return answer, texts


@pytest.mark.parametrize("family", PLOTS)
def test_the_report_of_each_family(browser, real_run, screenshots, family):
    answer, texts = inspect_report(browser, real_run(family), screenshots / f"{family}.png")
    assert ANSWERS[family] in answer
    assert set(texts) - {"residuals"} == PLOTS[family]  # which only a doubtful model gets
    if family in ("sampled", "optimised"):
        assert "date (2020)" in texts["data"]
        assert any(text.endswith(" Mar") for text in texts["data"])


def test_awkward_names_and_scales_stay_text_and_stay_apart(browser, tmp_path, screenshots):
    subjects = ["<script>alert(1)</script>", "$\\frac{ & \x07", "東京 " + "long " * 30]
    column, names = "<b>mg/L</b> $", ("before", "after", "tau", "a_very_long_name_" * 3, "_x")
    data = made_up.dataset("<i>`", (10, 4, 1), subjects, column=column, truth={})
    for series in data.series:
        series.times[:] += 1.7e9
        series.columns[column][:] *= -1.2345e-5
    fit = made_up.fit(data, names)
    fit.groups["posterior"]["tau"].values[:] += 1.7e9
    fit.groups["posterior"]["_x"].values[:] -= 123456.789
    fit.groups["prior"] = {"tau": Variable(*fit.groups["posterior"]["tau"])}
    fit.estimates += [
        Estimate("own", i, 1, i - 2, i + 2, subject=s) for i, s in enumerate(subjects)
    ]
    fit.warn(Doubt.CONVERGENCE, "<img src=x> is doubtful.")
    cell = made_up.cell([data.label], observed=[column])
    folder = made_up.started(tmp_path, cell, name="</title><script>")
    folder.commit("smc", [(data, fit)])
    write_report(folder)
    _, texts = inspect_report(browser, folder, screenshots / "awkward.png")
    assert column in texts["data"]
    assert "&lt;img src=x&gt; is doubtful." in (tmp_path / "report.html").read_text()


@contextmanager
def mlflow_ui():
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    command = [sys.executable, "-c", "from switchray.cli.main import main; main()"]
    command += ["ui", "--port", str(port)]
    server = subprocess.Popen(command, start_new_session=True, stdout=subprocess.PIPE, text=True)
    try:
        link = next(line.strip() for line in server.stdout if line.startswith("http"))
        while server.poll() is None:
            with suppress(OSError):
                build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/health").close()
                break
            time.sleep(0.3)
        yield link
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.communicate()


def test_mlflow_compares_the_cells_of_a_grid(browser, real_run, screenshots, tmp_path, monkeypatch):
    from mlflow import MlflowClient

    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.chdir(tmp_path)
    sync(real_run("grid"), cell_plots)
    client = MlflowClient(TrackingServer.configured().uri)
    experiment = client.get_experiment_by_name("grid").experiment_id
    ids = {run.info.run_name: run.info.run_id for run in client.search_runs([experiment])}
    runs = json.dumps([ids["smc"], ids["two-stage"]])
    query = urlencode({"runs": runs, "experiments": json.dumps([experiment])})
    with mlflow_ui() as link:
        address = link.partition("/#")[0]
        page = browser.new_page(viewport={"width": 1600, "height": 1000})
        page.set_default_timeout(180_000)
        page.route(lambda url: not url.startswith(address), lambda route: route.abort())
        page.goto(link)
        page.locator(".ag-row").get_by_text("grid", exact=True).wait_for()
        page.screenshot(path=screenshots / "mlflow-runs.png")

        page.goto(f"{address}/#/compare-runs?{query}")
        page.get_by_text("bias/tau", exact=True).last.scroll_into_view_if_needed()
        page.screenshot(path=screenshots / "mlflow-comparison.png")
        shown = page.inner_text("body").split()
        for name in ("smc", "two-stage"):
            bias = client.get_run(ids[name]).data.metrics["bias/tau"]
            assert name in shown and f"{round(bias, 3):g}" in shown

        page.goto(f"{address}/#/experiments/{experiment}/runs/{ids['smc']}/artifacts/estimates.svg")
        page.locator("img[src^='blob:']:visible").first.wait_for()
        page.screenshot(path=screenshots / "mlflow-artifacts.png")
        page.close()
