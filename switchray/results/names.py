"""Users' names as names of files."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import count

_UNSAFE = re.compile(r'[\x00-\x1f\x7f/\\:*?"<>|%#]|^[. ]|[. ]$|^_(?=_)')
_RESERVED = {"zarr.json", "con", "prn", "aux", "nul"} | {
    f"{port}{number}" for port in ("com", "lpt") for number in range(10)
}
_LONGEST = 60  # characters, each of up to four bytes


def file_names(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """A name for each that is safe, and distinct, on every disk.

    Most stay as they are. `mg/L` becomes `mg_L`, and `K` beside `k` becomes `K~2`.
    """
    used = _RESERVED | set(map(_folded, taken))
    chosen = {}
    # Names that need no change go first, and lower case before upper.
    for name in sorted(names, key=lambda name: (_safe(name) != name, name.swapcase())):
        candidates = (_safe(name) + (f"~{n}" if n > 1 else "") for n in count(1))
        chosen[name] = next(option for option in candidates if _folded(option) not in used)
        used.add(_folded(chosen[name]))
    return chosen


def _safe(name: str) -> str:
    return _UNSAFE.sub("_", name[:_LONGEST]) or "_"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
