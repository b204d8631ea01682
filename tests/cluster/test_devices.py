"""What a worker is given to compute on, as far as a machine without a GPU can show."""

import os

import jax
import pytest

from switchray.cluster import devices
from switchray.cluster.connection import _embedded_cpus
from switchray.cluster.versions import installed_versions, require_same_versions
from switchray.cluster.workers import ThisProcess
from switchray.errors import InputError
from switchray.spec.experiment import Resources


def run_here(workers, task):
    workers.submit(task, time_limit=60, listener=print)
    return workers.wait(backlog=0)[0].value


def test_without_gpus_a_fit_computes_on_the_cpu_and_the_host_keeps_its_default(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    during = run_here(ThisProcess(gpus=0), lambda: jax.config.jax_default_device)
    assert during.platform == "cpu"
    assert jax.config.jax_default_device is None


def test_results_are_dropped_if_the_gpu_has_not_survived_them(monkeypatch):
    def fail(*_):
        raise RuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS")

    workers = ThisProcess()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(workers, "_device", devices.Device("gpu"))
    assert run_here(workers, lambda: "sound") == "sound"
    with pytest.raises(InputError, match=r"ILLEGAL_ADDRESS.*resumes"):
        run_here(workers, lambda: monkeypatch.setattr(jax.numpy, "zeros", fail))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_an_embedded_ray_keeps_to_the_cores_that_the_process_may_use():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert _embedded_cpus(Resources()) == 1
        assert _embedded_cpus(Resources(workers=3, cpus=2)) == 6
    finally:
        os.sched_setaffinity(0, allowed)


def test_other_versions_are_refused_with_the_remedy():
    here = installed_versions()
    require_same_versions(here, {**here, "jax": f"{here['jax']}1"}, "A worker")  # a patch release
    with pytest.raises(InputError, match=f"jax is 0.4.1 there.*pip install jax=={here['jax']}"):
        require_same_versions(here, {**here, "jax": "0.4.1"}, "A worker")
