import json
import os
import subprocess
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path

import pytest

from switchray.errors import InputError
from switchray.results import claim
from switchray.results.folder import RunFolder
from switchray.results.load import load
from tests.results.made_up import cell, dataset, finished, fit, started

ROOT = Path(__file__).parents[2]


def python(script, *arguments, prefix=()):
    command = [*prefix, sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def test_a_second_driver_is_refused_until_the_first_is_killed_mid_write(tmp_path):
    finished(tmp_path, [dataset("a")])
    first = python(
        """
import sys, time
from switchray.results.folder import RunFolder
folder = RunFolder(sys.argv[1])
with folder.claim(), (folder.place / "parts/smc/1.part").writing() as file:
    file.write(b"switchray part 1 and half a fit")
    print(file.flush(), flush=True)
    time.sleep(600)
""",
        tmp_path,
    )
    with first:
        try:
            first.stdout.readline()
            refusal = pytest.raises(InputError, match=f"another driver.*process {first.pid}")
            with refusal, RunFolder(tmp_path).claim():
                pass
        finally:
            first.kill()
    folder = RunFolder(tmp_path)
    assert folder.driver() is None
    with folder.claim():
        assert folder.driver().pid == os.getpid()
        assert folder.statuses("smc") == {"a": "ok"}
    assert not list((tmp_path / "parts/smc").iterdir())
    assert not (tmp_path / "claims").exists()


def test_a_claim_from_another_machine_expires(tmp_path):
    folder = started(tmp_path, cell("a"))

    def claimed_elsewhere(age):
        driver = replace(claim.Driver.this_process(), machine="other", renewed=time.time() - age)
        (folder.place / "claims/x.json").write(json.dumps(asdict(driver)).encode())

    claimed_elsewhere(5)
    with pytest.raises(InputError, match="expires within 60 s"), folder.claim():
        pass
    claimed_elsewhere(claim.EXPIRY_SECONDS + 1)
    with folder.claim():
        assert folder.driver().is_here


def test_a_driver_that_was_taken_over_stops_writing(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "RENEW_SECONDS", 0.01)
    folder, data = started(tmp_path, cell("a")), dataset("a")
    with folder.claim(), pytest.raises(InputError, match="claim is gone"):
        for _ in range(1000):
            (folder.place / "claims").remove()
            time.sleep(0.02)
            folder.commit("smc", [(data, fit(data))])


FILLING = """
import os, sys
from switchray.errors import InputError
from switchray.results.load import load
from tests.results.made_up import *
ballast = sys.argv[1] + "/ballast"
folder = started(sys.argv[1] + "/run", cell("ab"))
folder.commit("smc", [(dataset("a"), fit(dataset("a")))])
steps = [lambda: folder.commit("smc", [(dataset("b"), fit(dataset("b")))]), folder.merge]
for step, room in zip(steps, [4096, 40960]):
    free = os.statvfs(sys.argv[1])
    with open(ballast, "wb") as file:
        file.write(bytes(free.f_bavail * free.f_frsize - room))
    try:
        step()
    except InputError as error:
        print(error)
    os.remove(ballast)
    print(list(load(folder.place.url).posterior["dataset"].values))
    step()
"""


@pytest.mark.slow
def test_a_full_disk_is_named_and_the_run_goes_on_once_there_is_room(tmp_path):
    small_disk = f'mount -t tmpfs -o size=2m none "{tmp_path}" && exec "$@"'
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", small_disk, "sh"]
    if sys.platform != "linux" or subprocess.run([*prefix, "true"]).returncode:
        pytest.skip("cannot mount a small disk in a private namespace")
    with python(FILLING, tmp_path, prefix=prefix) as process:
        committing, first, merging, both = process.communicate()[0].splitlines()
    assert process.returncode == 0
    assert "the disk is full" in committing and "the disk is full" in merging
    assert (first, both) == ("['a']", "['a', 'b']")


@pytest.mark.parametrize("name", ["summary.csv", "driver.log", "cancel"])
def test_a_folder_of_other_files_is_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="would be overwritten"), RunFolder(tmp_path).claim():
        pass


def test_clearing_keeps_the_users_own_files(tmp_path):
    folder = finished(tmp_path, [dataset("a")])
    (tmp_path / "notes.txt").write_text("mine")
    folder.clear()
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "not a run"), ("{", "damaged"), ("[]", "damaged"), ('{"format": 99}', "upgrade")],
)
def test_what_is_not_a_run_is_refused(tmp_path, content, message):
    if content:
        (tmp_path / "run.json").write_text(content)
    with pytest.raises(InputError, match=message):
        load(tmp_path)
