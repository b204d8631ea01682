"""The versions that must agree between the machines of a run.

This module uses the standard library alone, so that it runs where the others are missing.
"""

import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata

from switchray.errors import InputError

# switchray itself is not among them: it is sent along with the work.
LIBRARIES = ("ray", "jax", "numpy", "numpyro", "diffrax")


def installed_versions() -> dict[str, str]:
    """The versions of Python and of those libraries that are installed here."""
    versions = {"python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def require_same_versions(here: Mapping[str, str], there: Mapping[str, str], place: str) -> None:
    """Refuse a machine with another minor release, which could give other numbers.

    Within a cluster Ray is stricter: it demands its own exact version, and Python's.
    """
    different = [name for name in here if _release(here[name]) != _release(there.get(name, ""))]
    if not different:
        return
    found = "; ".join(
        f"{name} is {there.get(name, 'missing')} there and {here[name]} here" for name in different
    )
    pins = " ".join(f"{name}=={here[name]}" for name in different if name != "python")
    remedies = [f"run the cluster on Python {_release(here['python'])}"] * ("python" in different)
    remedies += [f"run `pip install {pins}` on every node"] * bool(pins)
    raise InputError(
        f"{place} has other versions than this machine: {found}. Either "
        f"{' and '.join(remedies)}, or install the cluster's versions here."
    )


def _release(version: str) -> str:
    return ".".join(version.split(".")[:2])
