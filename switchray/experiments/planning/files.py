"""Where the files that an experiment names really are."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from switchray.spec.load import model_document


@dataclass
class Files:
    """Finds files, and remembers the local ones so that a job can take them along."""

    folder: Path = Path()
    # Names that stand for something else: a copy that came with a job, or a DataFrame.
    replaced: Mapping[str, Any] = field(default_factory=dict)
    used: dict[str, Path] = field(default_factory=dict)

    def locate(self, name: str) -> Any:
        """What a name in the experiment stands for: a path, a URL or a DataFrame."""
        if name in self.replaced:
            return self.replaced[name]
        if "://" in name and not name.startswith("file://"):
            return name
        self.used[name] = self._path(name)
        return self.used[name]

    def model(self, source: str | dict[str, Any]) -> tuple[dict[str, Any], str]:
        """A model's document and its name in messages, from a path, a catalog name or itself."""
        if isinstance(source, str) and self._is_file(source):
            return model_document(self.locate(source))
        return model_document(source)

    def _is_file(self, name: str) -> bool:
        looks_like_one = "/" in name or "." in name
        return name in self.replaced or looks_like_one or self._path(name).is_file()

    def _path(self, name: str) -> Path:
        return self.folder / Path(name.removeprefix("file://")).expanduser()
