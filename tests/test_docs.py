"""The manual's snippets run, and its links lead somewhere."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from conftest import run_process

from torus.jobs.reading import read_job

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run_python(page, folder):
    (folder / "snippets.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    return run_process([sys.executable, "snippets.py"], cwd=folder)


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
