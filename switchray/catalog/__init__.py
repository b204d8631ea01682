"""The built-in model files."""

from pathlib import Path


def names() -> list[str]:
    """The models' names, sorted."""
    return sorted(file.stem for file in Path(__file__).parent.glob("*.yaml"))


def path(name: str) -> Path:
    """The file of the model with this name."""
    return Path(__file__).with_name(f"{name}.yaml")
