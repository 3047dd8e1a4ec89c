"""The gallery: each built-in example with its picture, its command and its time.

python scripts/gallery.py docs
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image

import torus

OPENING = """# Gallery

Find the example nearest to your problem, run it, and then edit its job, which `torus example
NAME` prints. Each time is for the whole run without Python's start-up, on one core of [the
benchmark's machine](performance.md). `scripts/gallery.py` writes this page.

| example | picture |
|---|---|"""
# The first of these that is defined is drawn.
FIGURES = ("space-time", "torus", "section", "curve", "orbit", "branch")


def list_examples() -> dict[str, str]:
    """Return the summary of each built-in example, by its name."""
    listing = subprocess.check_output([sys.executable, "-m", "torus", "example"], encoding="utf-8")
    return dict(line.split(maxsplit=1) for line in listing.splitlines())


def run_example(name: str) -> torus.Run:
    """Run an example into results/, and return its run even if it stops short."""
    folder = f"results/{name}"
    try:
        return torus.run(name, folder)
    except torus.StoppedShort as stop:
        print(f"{name}: {stop}", file=sys.stderr)
        return torus.load(folder)


def save_picture(run: torus.Run, path: Path) -> str:
    """Save the first of FIGURES that is defined for a run, and return that figure's name."""
    for figure in FIGURES:
        with contextlib.suppress(torus.TorusError):
            torus.plot(run, figure).savefig(path, dpi=50)
            # A small palette keeps the repository small.
            Image.open(path).convert("RGB").quantize(64).save(path, optimize=True)
            break
    return figure


def gallery_row(name: str, summary: str, images: Path) -> str:
    """Run an example, save its picture in `images`, and return its row of the table."""
    start = time.perf_counter()
    run = run_example(name)
    seconds = time.perf_counter() - start
    figure = save_picture(run, images / f"{name}.png")
    text = f"{summary}<br>`torus run --example {name}`<br>{seconds:.1f} s"
    return f"| {text} | ![The {figure} figure of {name}](images/gallery/{name}.png) |"


def write_gallery(docs: Path) -> None:
    """Write gallery.md and its pictures into the folder `docs`, an absolute path."""
    images = docs / "images" / "gallery"
    images.mkdir(exist_ok=True)
    examples = list_examples()
    # An example may start from the run of an earlier one, which it looks for in results/.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        rows = [gallery_row(name, summary, images) for name, summary in examples.items()]
    (docs / "gallery.md").write_text("\n".join([OPENING, *rows, ""]), "utf-8")


if __name__ == "__main__":
    write_gallery(Path(sys.argv[1]).resolve())
