"""The pictures of the tutorial's way from rest to a torus.

They are drawn from the first Python block of docs/bifurcations.md, so that they match its text.

    python scripts/route_figure.py docs/images
"""

import re
import runpy
import sys
import tempfile
from pathlib import Path

import torus

page = (Path(__file__).parents[1] / "docs" / "bifurcations.md").read_text("utf-8")
python_blocks = re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
with tempfile.TemporaryDirectory() as folder:
    script = Path(folder) / "route.py"
    script.write_text(python_blocks[0], "utf-8")
    variables = runpy.run_path(str(script))
branches = [variables[name] for name in ("rest", "orbits", "tori", "onset")]
images = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
torus.plot(branches, "diagram").savefig(images / "diagram.png", dpi=80)
torus.plot(variables["tori"], "torus").savefig(images / "route-torus.png", dpi=80)
