"""The docs' examples run, and their links lead somewhere."""

import inspect
import pkgutil
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import streambandit
from tests.cli.conftest import cli  # noqa: F401

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    """Runs of Python blocks, joined into one program, and `streambandit` command lines."""
    program = ""
    for language, block in FENCE.findall(page.read_text()):
        if language == "python":
            program += block
        elif language == "console":
            for line in block.replace("\\\n", " ").splitlines():
                if line.startswith("$ streambandit "):
                    yield shlex.split(line, comments=True)[2:]
    if program:
        yield program


# These pages' examples need a broker or a server, and run with those tests.
@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if page.stem not in ("kafka", "api", "tutorial") and any(examples(page))
    ],
    ids=lambda page: page.name,
)
def test_examples_run(page, cli, tmp_path):  # noqa: F811
    run_examples(page, cli, tmp_path)


def run_examples(page, cli, tmp_path):  # noqa: F811
    shutil.copytree(ROOT / "replay_data", tmp_path / "replay_data")
    for example in examples(page):
        if isinstance(example, str):
            (tmp_path / "example.py").write_text(example)
            runpy.run_path(str(tmp_path / "example.py"))
        else:
            result = cli(*example)
            assert result.status == 0, (example, result.err)


@pytest.mark.parametrize("name", [*streambandit.__all__, "evaluation.evaluate"])
def test_a_public_name_documents_its_parameters_and_methods(name):
    public = pkgutil.resolve_name(f"streambandit.{name}")
    if name.endswith("Error"):
        assert public.__doc__
        return
    parameters = [each for each in inspect.signature(public).parameters if each[0] != "_"]
    listed = re.findall(r"\w+", " ".join(re.findall(r"^\w[^.\n]*$", inspect.getdoc(public), re.M)))
    assert set(parameters) <= set(listed)
    methods = [each for key, each in vars(public).items() if key[0] != "_"]
    assert all(each.__doc__ for each in methods if inspect.isfunction(each))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
