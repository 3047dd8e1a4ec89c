"""The manual's snippets run, and its links lead somewhere."""

import re
import runpy
import shlex
import sys
from dataclasses import fields

import pytest
from conftest import run_process
from locations import ROOT

import torus
from torus.jobs.examples import example_names
from torus.settings.tables import MODEL_KEYS, ContinuationSettings, SolveSettings, StartSettings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run_python(page, folder):
    """Runs the snippets in order. A block of text after one is what it must print."""
    pairs = re.findall(SNIPPET, page.read_text("utf-8"), re.M | re.S)
    (folder / "snippets.py").write_text('print("\\f")\n'.join(code for code, _ in pairs), "utf-8")
    result = run_process([sys.executable, "snippets.py"], cwd=folder)
    for (_, shown), printed in zip(pairs, result.stdout.split("\f"), strict=True):
        if shown:
            assert words(printed) == [
                x if isinstance(x, str) else pytest.approx(x, rel=1e-6, abs=1e-8)
                for x in words(shown)
            ]
    return result


def words(text):
    found = re.findall(r"(-?\d+\.?\d*(?:e[-+]\d+)?)|([\w-]+)", text)
    return [word or float(number) for number, word in found]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.name != "tutorial.md"],
    ids=lambda page: page.name,
)
def test_python_snippets_run_in_order(page, tmp_path):
    assert "Warning" not in run_python(page, tmp_path).stderr


def run_commands(page, cli, folder):
    """Runs the page's `torus` commands, after saving its job under the name that they use."""
    lines = [shlex.split(line) for line in "".join(blocks(page, "sh")).splitlines()]
    commands = [line[1:] for line in lines if line[0] == "torus"]
    for job in blocks(page, "toml"):
        (folder / commands[0][1]).write_text(job, "utf-8")
    printed = "".join(cli(*command, cwd=folder).stdout for command in commands)
    # Times and error estimates differ between machines, so only the words are compared.
    assert {x for x in words(blocks(page, "text")[0]) if isinstance(x, str)} <= {*words(printed)}


@pytest.mark.parametrize("name", ["clusters.md", "commands.md", "job-file.md", "report.md"])
def test_commands_run_in_order(name, cli, tmp_path):
    run_commands(ROOT / "docs" / name, cli, tmp_path)


def test_the_tutorial(cli, tmp_path):
    page = ROOT / "docs" / "tutorial.md"
    run_commands(page, cli, tmp_path)
    assert "attracting" in run_python(page, tmp_path).stdout
    assert "Prey x and predator y" in (tmp_path / "held" / "report.html").read_text("utf-8")


def test_the_reference_and_the_gallery_are_whole():
    page = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))["page"]()
    assert page + "\n" == (ROOT / "docs" / "api.md").read_text("utf-8")
    assert sorted(re.findall(r"^### (.*)", page, re.M)) == torus.__all__
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert re.findall(r"--example ([\w-]+)", gallery) == example_names()


def test_every_job_key_is_on_its_page():
    quoted = re.findall(r"`(?:model\.)?(\w+)", (ROOT / "docs" / "job-file.md").read_text("utf-8"))
    tables = (SolveSettings, StartSettings, ContinuationSettings)
    assert {*MODEL_KEYS, *(key.name for table in tables for key in fields(table))} <= {*quoted}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings
            ]
