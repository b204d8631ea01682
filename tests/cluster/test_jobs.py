"""A real cluster, reached through its Jobs API. The tests share it, and the last one harms it."""

import json
import random
import time

import pytest

from switchray.cli.print_results import summary_document
from tests.cluster.lab import HEAD, JOBS, NODES, PASS_CREDENTIALS, is_possible, running_lab
from tests.experiments.level import run_here, write_study
from tests.processes import descendants, wait_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not is_possible(), reason="needs the right to make namespaces"),
]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("lab")) as lab:
        write_study(lab.folder, datasets=3, grid={"seed": [1, 2]})
        (lab.folder / ".gitignore").write_text("*.csv\n*.yaml\n")
        yield lab


def submit(lab, *arguments, **options):
    return lab.switchray("submit", "level.yaml", "--address", JOBS, *arguments, **options)


def undisturbed(experiment, out):
    return summary_document(run_here(experiment, out))["estimates"]


def test_a_grid_goes_from_a_laptop_to_s3_and_mlflow(lab, tmp_path):
    done = submit(lab, "--out", "s3://lab/grid", "--json", *PASS_CREDENTIALS)
    assert json.loads(done.stdout)["estimates"] == undisturbed(lab.folder / "level.yaml", tmp_path)
    assert "warning" not in done.stderr
    seen = lab.python(
        "import mlflow, switchray, xarray\n"
        "print(switchray.load('s3://lab/grid')['smc_seed=1/posterior/tau'].shape)\n"
        "tree = xarray.open_datatree('s3://lab/grid/cells/smc_seed=2.zarr', engine='zarr')\n"
        "print(tree.posterior.tau.shape)\n"
        "print(*sorted(mlflow.search_runs(experiment_names=['level'])['tags.mlflow.runName']))"
    )
    assert seen.splitlines() == ["(4, 100, 3)", "(4, 100, 3)", "level smc_seed=1 smc_seed=2"]


@pytest.mark.parametrize("token", [None, "0" * 64], ids=["none", "wrong"])
def test_a_client_without_the_token_is_turned_away(lab, token):
    done = lab.switchray("status", status=2, RAY_ADDRESS=JOBS, RAY_AUTH_TOKEN=token)
    assert "refused this client" in done.stderr
    assert "RAY_AUTH_TOKEN" in done.stderr


def test_a_variable_reaches_the_job_as_it_was_typed(lab):
    endpoint = "$HOME ${ABSENT} $$"  # no URL, so the job's error repeats it
    passed = [*PASS_CREDENTIALS, "--env", f"AWS_ENDPOINT_URL={endpoint}"]
    done = submit(lab, "--out", "s3://lab/literal", *passed, status=2)
    assert f"Invalid endpoint: {endpoint}" in done.stderr


def test_a_run_that_would_be_stranded_is_refused(lab):
    for out in ([], ["--out", lab.folder / "private"]):
        assert "stranded" in submit(lab, *out, status=2).stderr
    assert not (lab.folder / "private").exists()


def test_other_versions_are_refused_with_the_remedy(lab, tmp_path):
    (installed := tmp_path / "diffrax-0.1.0.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: diffrax\nVersion: 0.1.0\n")
    done = submit(lab, "--out", "s3://lab/old", "--detach", status=2, PYTHONPATH=str(tmp_path))
    assert "pip install diffrax==0.1.0" in done.stderr


def test_a_driver_on_the_head_sends_the_package_to_the_nodes(lab, tmp_path):
    experiment = write_study(tmp_path, datasets=1)
    done = lab.switchray_on_head("submit", experiment, "--address", f"{HEAD}:6379", "--json")
    assert json.loads(done.stdout)["estimates"] == undisturbed(experiment, tmp_path / "here")


def test_a_detached_job_outlives_a_node_its_driver_and_being_cancelled(lab, tmp_path):
    # On a disk that all machines share, so that the test can watch each commit.
    experiment = write_study(lab.folder / "long", datasets=80, resources={"batch": 1})
    run = tmp_path / "run"
    command = ["submit", experiment, "--out", run]

    def detached():
        job = lab.switchray(*command, "--detach", RAY_ADDRESS=JOBS).stdout.strip()
        count = len(list(run.glob("parts/*/*.part")))
        wait_for(lambda: len(list(run.glob("parts/*/*.part"))) > count, every=0.01)
        time.sleep(random.uniform(0, 0.05))
        return job

    def state(job):
        return json.loads(lab.switchray("status", job, "--address", JOBS, "--json").stdout)["state"]

    job = detached()
    (driver,) = descendants(lab.machines[HEAD], "-m switchray.cli.job_entry")
    driver.kill()
    wait_for(lambda: state(job) == "failed")

    job = detached()
    actors = [actor for node in NODES for actor in descendants(lab.machines[node], "ray::Actor")]
    for actor in actors:
        actor.suspend()  # however fast the machine, the run cannot end now
    lab.machines[NODES[0]].kill()
    wait_for(lambda: "Lost the worker" in (run / "driver.log").read_text())
    assert state(job) == "running"
    assert "Stopped" in lab.switchray("cancel", job, "--address", JOBS).stderr
    assert "are already done" in lab.switchray("logs", job, "--address", JOBS).stdout
    assert f"(job {job}): stopped" in lab.switchray("status", "--address", JOBS).stdout

    kept = len(list(run.glob("parts/*/*.part")))
    done = lab.switchray(*command, "--json", RAY_ADDRESS=JOBS)
    assert f"{80 - kept} of 80 fits to do" in done.stderr
    assert json.loads(done.stdout)["estimates"] == undisturbed(experiment, tmp_path / "here")
