"""The pictures of the tutorial's way from rest to a torus.

python scripts/route_figure.py docs/images
"""

import re
import runpy
import sys
import tempfile
from pathlib import Path

import torus

page = (Path(__file__).parents[1] / "docs" / "bifurcations.md").read_text("utf-8")
with tempfile.TemporaryDirectory() as folder:
    script = Path(folder) / "route.py"
    script.write_text(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[0], "utf-8")
    found = runpy.run_path(str(script))
branches = [found[name] for name in ("rest", "orbits", "tori", "onset")]
images = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
torus.plot(branches, "diagram").savefig(images / "diagram.png", dpi=80)
torus.plot(found["tori"], "torus").savefig(images / "route-torus.png", dpi=80)
