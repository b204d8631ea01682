"""The manual's pages and their fenced blocks.

A block's language says what the tests do with it:

    sh, python        run, in order, in one empty folder for each page
    any title="NAME"  saved under that name, in the same order
    bash              needs a cluster, outside data or minutes: its commands and options must exist
    py                the same for Python: it must compile
    yaml              must parse; a whole model must load
"""

import re
from pathlib import Path
from textwrap import dedent
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    {*ROOT.glob("README.md"), *ROOT.glob("[a-z]*/README.md"), *ROOT.glob("docs/**/*.md")}
)
FENCED = re.compile(r'^( *)```(\w*)(?: title="(.+?)")? *\n(.*?)^\1```', re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    language: str
    title: str | None
    text: str


def blocks(page, *languages):
    found = FENCED.finditer(page.read_text("utf-8"))
    return [Block(m[2], m[3], dedent(m[4])) for m in found if not languages or m[2] in languages]


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def name(page):
    return str(page.relative_to(ROOT))
