"""The manual's snippets run, and its links lead somewhere."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from conftest import run_process

import torus
from torus.jobs.examples import example_names
from torus.jobs.reading import read_job

ROOT = Path(__file__).resolve().parents[1]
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


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.name != "tutorial.md"],
    ids=lambda page: page.name,
)
def test_python_snippets_run_in_order(page, tmp_path):
    assert "Warning" not in run_python(page, tmp_path).stderr


def test_the_tutorial(cli, tmp_path):
    page = ROOT / "docs" / "tutorial.md"
    (tmp_path / "prey.toml").write_text(blocks(page, "toml")[0], "utf-8")
    for line in "".join(blocks(page, "sh")).splitlines():
        cli(*shlex.split(line)[1:], cwd=tmp_path)
    assert "attracting" in run_python(page, tmp_path).stdout
    assert "Prey x and predator y" in (tmp_path / "held" / "report.html").read_text("utf-8")


def test_the_reference_and_the_gallery_are_whole():
    page = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))["page"]()
    assert page + "\n" == (ROOT / "docs" / "api.md").read_text("utf-8")
    assert sorted(re.findall(r"^### (.*)", page, re.M)) == torus.__all__
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert re.findall(r"--example ([\w-]+)", gallery) == example_names()


def test_the_job_file_on_its_page_is_valid(tmp_path):
    (tmp_path / "job.toml").write_text(blocks(ROOT / "docs" / "job-file.md", "toml")[0], "utf-8")
    assert read_job(tmp_path / "job.toml").solve.free == ("omega",)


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
