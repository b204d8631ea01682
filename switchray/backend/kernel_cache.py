"""Compiled kernels, kept on disk from one process to the next.

JAX's own store writes in place under one lock, so a killed writer spoils an entry for good, and
many workers that share a home wait for each other. This one renames finished files into place.
"""

import hashlib
import os
import platform
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any
from uuid import uuid4

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from switchray.backend import tuning

CACHE_BYTES = 2**30
_DIGEST_BYTES = hashlib.sha256().digest_size


class KernelCache:
    """A file for each of our kernels, led by its checksum. The least recently used go first."""

    def __init__(self, folder: Path, most_bytes: int = CACHE_BYTES) -> None:
        self._path, self._most_bytes = folder, most_bytes  # JAX reads `_path`

    def get(self, key: str) -> bytes | None:
        """The entry, if it is there and whole."""
        with suppress(OSError):
            stored = (self._path / key).read_bytes()
            digest, value = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(value).digest() == digest:
                os.utime(self._path / key)
                return value
        return None

    def put(self, key: str, value: bytes) -> None:
        """Keep the entry, unless it is the host program's own, or the disk is full."""
        if not tuning.compiling_ours.get():
            return
        unfinished = self._path / f"unfinished-{uuid4().hex}"
        with suppress(OSError):
            self._path.mkdir(exist_ok=True)
            try:
                unfinished.write_bytes(hashlib.sha256(value).digest() + value)
                unfinished.replace(self._path / key)
            finally:
                unfinished.unlink(missing_ok=True)
            self._evict()

    def _evict(self) -> None:
        files = [(each.stat(), each.path) for each in os.scandir(self._path)]
        kept = 0
        for status, path in sorted(files, key=lambda each: -each[0].st_mtime):
            if (kept := kept + status.st_size) > self._most_bytes:
                os.unlink(path)


def install(folder: Path) -> None:
    """Make JAX keep kernels in this folder: in our store if it can, and otherwise in its own."""
    jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
    jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)  # or it would take no lock
    reset_cache()  # a host that has compiled already has decided to have no cache
    if not tuning.ENABLED:
        return
    with suppress(ImportError, AttributeError):
        caches: Any = import_module("jax._src.compilation_cache")
        own_store = caches.get_file_cache

        def store(path: str) -> tuple[Any, str]:
            is_ours = path == str(folder / "xla")
            return (KernelCache(folder / "kernels"), path) if is_ours else own_store(path)

        caches.get_file_cache = store


def cache_folder() -> Path | None:
    """This machine's private folder of compiled kernels; None if there can be none."""
    chosen = os.environ.get("SWITCHRAY_CACHE")
    if chosen == "":
        return None
    try:
        user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(chosen or user_cache / "switchray") / _processor()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _processor() -> str:
    """Machines that share a home must not share machine code, unless their CPUs are alike."""
    features = platform.processor() if platform.system() != "Linux" else ""
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        with cpuinfo.open() as lines:
            features = next((line for line in lines if line.startswith(("flags", "Feat"))), "")
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:12]}"
