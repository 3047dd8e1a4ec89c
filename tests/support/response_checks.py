"""Models with known responses. As a script, it prints some branches, on any ranks."""

import json
import sys

import numpy as np
from branch_checks import circle_map

import torus

RATES = np.array([1.0, 2.0, 0.5, 1.5, 3.0])


def duffing(w, c=0.1, force=0.2, k=0.5, second=None):
    tones = {"a": "w"} | ({"b": second} if second else {})
    drive = " + ".join(f"force*cos({angle})" for angle in tones)
    parameters = {"w": w, "c": c, "force": force, "k": k}
    return torus.Flow(["x", "v"], ["v", f"-c*v - x - k*x^3 + {drive}"], parameters, forcing=tones)


def gain(w, c):
    return 1 / np.hypot(1 - w**2, c * w)


def filters(**options):
    equations, arrays = ["1 + cos(theta) - rates*u"], {"rates": RATES}
    model = torus.Flow(["u"], equations, {}, forcing={"theta": 1.3}, sizes={"u": 5}, arrays=arrays)
    return torus.orbit(model, [0], **options).solve()


def story(folder, **options):
    """Both ways over a tongue, and a torus of beats. It is stored, and read again."""
    problem = torus.curve(circle_map(0.4413, 0.3), ["phi"], **options)
    way = {"vary": "omega", "to": [0.53, 0.43], "resonances": "cross"}
    run = torus.run(problem, folder, **way)
    beats = torus.torus(duffing(0.9, force=0.05, second="1.0013*w"), [0, 0], **options).solve()
    vector = filters(discretization="fourier", **options)[["max.u", "min.u"]]
    return {
        "types": [[point.type, point["omega"], point["rho"]] for point in run],
        "beats": beats[["max.x", "min.v", "lyapunov.1", "mesh.q"]].tolist() + vector.tolist(),
    }


if __name__ == "__main__":
    from mpi4py import MPI

    told = story(sys.argv[1], engine="petsc")
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(told))
