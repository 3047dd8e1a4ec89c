"""The picture in the README: the paper's curve, its spectra and its branch.

python scripts/readme_figure.py docs/images/figure.png
"""

import sys
import tempfile

import matplotlib
from matplotlib.figure import Figure

import torus

LAYOUT = [["branch", "curve", "decay"], ["sensitivities", "spectrum", "spectrum"]]
matplotlib.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})

path = sys.argv[1] if len(sys.argv) > 1 else "figure.png"
with tempfile.TemporaryDirectory() as folder:
    run = torus.run("golden-curve", folder)
    shown_step = run.at(r2=-0.8).step
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    for panel, axes in figure.subplot_mosaic(LAYOUT).items():
        torus.plot(run, panel, step=shown_step, ax=axes)
    figure.savefig(path, dpi=130)
