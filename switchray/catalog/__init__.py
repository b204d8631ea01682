"""The built-in model files."""

from pathlib import Path


def names() -> list[str]:
    return sorted(file.stem for file in Path(__file__).parent.glob("*.yaml"))


def path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.yaml")
