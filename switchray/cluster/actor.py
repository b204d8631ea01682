"""The long-lived process behind each worker. What it compiles stays for its later tasks.

An actor cannot answer a call while it fits, so it leaves its progress in Ray's key-value store.
"""

import json
import os
from contextlib import suppress
from dataclasses import astuple
from time import monotonic
from typing import Any

from ray.exceptions import RayError
from ray.experimental import internal_kv

from switchray.cluster.devices import Device, find_device
from switchray.cluster.versions import installed_versions
from switchray.cluster.workers import Task, run_task
from switchray.progress import Progress

PROGRESS_SECONDS = 2.0  # between one actor's writes, so that hundreds do not burden the head
_NAMESPACE = b"switchray"


class Actor:
    """Runs one task at a time."""

    def __init__(self) -> None:
        # JAX refuses this older name beside XLA_CLIENT_MEM_FRACTION.
        os.environ.pop("XLA_PYTHON_CLIENT_MEM_FRACTION", None)

    def versions(self) -> dict[str, str]:
        """The versions of Python and the libraries on this node."""
        return installed_versions()

    def device(self, gpus: float) -> Device:
        """The device that this actor has for its share of GPUs."""
        return find_device(gpus)

    def run(self, task: Task, device: Device, key: str) -> tuple[Any, float]:
        """The task's value and seconds. Meanwhile its progress stands under `key`."""
        due = monotonic() + PROGRESS_SECONDS

        def publish(progress: Progress) -> None:
            nonlocal due
            if monotonic() > due:
                due, text = monotonic() + PROGRESS_SECONDS, json.dumps(astuple(progress))
                with suppress(RayError):  # or the fit would count as failed
                    internal_kv._internal_kv_put(key, text, namespace=_NAMESPACE)

        return run_task(task, device, publish)


def take_progress(key: str) -> Progress | None:
    """Read and delete what an actor has left under this key."""
    with suppress(RayError):
        if text := internal_kv._internal_kv_get(key, namespace=_NAMESPACE):
            internal_kv._internal_kv_del(key, namespace=_NAMESPACE)
            return Progress(*json.loads(text))
    return None
