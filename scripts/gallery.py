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


def row(name: str, summary: str, images: Path) -> str:
    began = time.perf_counter()
    try:
        run = torus.run(name, f"results/{name}")
    except torus.StoppedShort as stop:
        run = torus.load(f"results/{name}")
        print(f"{name}: {stop}", file=sys.stderr)
    seconds = time.perf_counter() - began
    for figure in FIGURES:
        with contextlib.suppress(torus.TorusError):
            torus.plot(run, figure).savefig(path := images / f"{name}.png", dpi=50)
            Image.open(path).convert("RGB").quantize(64).save(path, optimize=True)
            break
    text = f"{summary}<br>`torus run --example {name}`<br>{seconds:.1f} s"
    return f"| {text} | ![The {figure} figure of {name}](images/gallery/{name}.png) |"


if __name__ == "__main__":
    docs = Path(sys.argv[1]).resolve()
    (images := docs / "images" / "gallery").mkdir(exist_ok=True)
    listing = subprocess.check_output([sys.executable, "-m", "torus", "example"], encoding="utf-8")
    examples = dict(line.split(maxsplit=1) for line in listing.splitlines())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        rows = [row(name, summary, images) for name, summary in examples.items()]
    (docs / "gallery.md").write_text("\n".join([OPENING, *rows, ""]), "utf-8")
