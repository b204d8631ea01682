import ast
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from typer.main import get_command

from switchray.cli.main import app
from switchray.spec import limits
from switchray.spec.expressions import FUNCTIONS
from switchray.spec.families import FAMILIES
from switchray.spec.load import parse_model
from switchray.spec.text.yaml_file import parse_yaml
from tests.docs.pages import PAGES, ROOT, blocks, name, prose

every_page = pytest.mark.parametrize("page", PAGES, ids=name)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh", "python")], ids=name)
@pytest.mark.slow
def test_the_commands_run(page, new_user):
    namespace = {}
    for language, title, text in blocks(page):
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(text, "utf-8")
        elif language == "python":
            exec(compile(text, name(page), "exec"), namespace)
        elif language == "sh":
            endless = re.search(r"\b(make|pip|git|docker) |switchray ui", text)
            assert not endless, f"`{endless[0]}` installs or never ends; fence it as bash"
            command = ["bash", "-euo", "pipefail", "-c", text]
            done = subprocess.run(
                command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=900
            )
            assert done.returncode == 0, f"{text}\n{done.stderr}"
            assert "Traceback" not in done.stderr


def shell_lines(page):
    written = "\n".join(block.text for block in blocks(page, "sh", "bash")).replace("\\\n", " ")
    inline = re.findall(r"`((?:switchray|make|python) [^`]+)`", prose(page))
    return [*written.splitlines(), *inline]


@every_page
def test_commands_and_options_exist(page):
    commands = get_command(app).commands
    for line in shell_lines(page):
        for command, rest in re.findall(r"(?:^|\s|bin/)switchray +([a-z]+)\b([^|&;#]*)", line):
            if "#" in line.partition(f"switchray {command}")[0]:
                continue
            assert command in commands, line
            known = {o for p in commands[command].params for o in (*p.opts, *p.secondary_opts)}
            assert set(re.findall(r"(?<=\s)--[a-z-]+", rest)) <= known | {"--help"}, line
        for target in re.findall(r"^make +([a-z-]+)", line):
            assert re.search(rf"(?m)^{target}:", (ROOT / "Makefile").read_text()), line
        for module in re.findall(r"-m (jobs[\w.]*)", line):
            path = ROOT / module.replace(".", "/")
            assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), line
        for path in re.findall(r"(?<![\w/])(?:jobs|configs|infra)/[\w/-]+\.\w+", line):
            assert (ROOT / path).exists(), line


@every_page
def test_examples_are_well_formed(page):
    for block in blocks(page, "py"):
        ast.parse(block.text)
    for block in blocks(page, "bash"):
        shlex.split(block.text, comments=True)
    for block in blocks(page, "yaml"):
        document = parse_yaml(block.text, name(page))
        if {"observations", "parameters"} <= document.keys():
            assert parse_model(document, name(page)).observed


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(((?!\w+:)[^) ]+)\)", re.sub("`[^`]*`", "", prose(page))):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_model_reference_is_complete():
    text = prose(ROOT / "docs" / "model-file.md")
    signatures = [f"{family}({', '.join(each.arguments)})" for family, each in FAMILIES.items()]
    assert [entry for entry in (*FUNCTIONS, *signatures) if f"`{entry}`" not in text] == []
    assert f"{limits.MAX_STATES} states, {limits.MAX_REACTIONS:,} reactions" in text
