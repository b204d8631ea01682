"""The errors that users are meant to read, and the exit statuses of the commands."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

DONE, FITS_FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


class InputError(ValueError):
    """Bad input. The message names the file, the place and the remedy."""

    def __str__(self) -> str:
        return without_secrets(super().__str__())


class FitError(RuntimeError):
    """One fit cannot give an answer. The message says why, and what to try."""


def without_secrets(text: str) -> str:
    """The URLs in a message, without their passwords and their signatures."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?\S*=\S*?(?=[:;,'`]*(?:\s|$))", r"\1", text)


def printable(text: str) -> str:
    """A user's text on one line, with a space for each character that could steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or all of them."""
    names = sorted(known)
    same_letters = [other for other in names if other.casefold() == name.casefold()]
    if nearest := same_letters or get_close_matches(name, names, n=1):
        return f"did you mean `{nearest[0]}`?"
    listed = ", ".join(f"`{other}`" for other in names[:20])
    return f"choose from {listed}" if names else "none is defined"
