"""The API reference, from the signatures and docstrings of the public names.

python scripts/api_reference.py > docs/api.md
"""

import inspect
import textwrap
from typing import Any

import torus

OPENING = """# API reference

These names, with these arguments and members, are the public interface, and later versions keep
them working. So are the attributes that the other pages document. All else is private, with or
without an underscore: submodules, `torus_solvers`, and the constructors of results.
[Python](python.md) shows them in use. `scripts/api_reference.py` writes this page."""

# Each entry is a name, then the members of it that are public.
SECTIONS = {
    "Models": [
        "Map",
        "Flow with_parameters with_monitors",
        "Hybrid simulate discontinuity with_parameters",
        "Event",
    ],
    "Problems": [
        *["equilibrium", "fixed_point", "orbit", "curve", "torus", "trajectory", "hybrid_orbit"],
        "Problem solve follow add_variables add_parameters add_zero add_monitor glue fix free "
        "deficit",
        "TrajectoryProblem add_segment add_section add_jump add_average",
    ],
    "Results": [
        "Solution __call__ row object model eigenvalues cycle multipliers monodromy events "
        "differentiate adjoint spectrum tangent phase_response projections fibres "
        "asymptotic_phase decay frequency_shift phase_equations",
        "Branch columns rows at of_type to_pandas",
        "Sensitivities eta",
        "Spectrum summary log_multipliers wave_numbers wave_vectors eigenvalues eigenfunction "
        "operator",
    ],
    "Runs on disk": ["run", "ladder", "load", "Run ladder"],
    "Pictures": ["plot", "write_report", "write_paraview"],
    "Errors": ["TorusError", "InputError", "NumericalError", "StoppedShort"],
}


def call(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    bare = [
        one.replace(annotation=one.empty)
        for one in signature.parameters.values()
        if one.name != "self"
    ]
    return name + str(inspect.Signature(bare)).replace("mappingproxy({})", "{}")


def entry(name: str, members: list[str], made: bool) -> str:
    found = getattr(torus, name)
    parts = [f"### {name}"]
    if made:
        lines = textwrap.wrap(call(name, found), 110, subsequent_indent="    ")
        parts.append(textwrap.indent("\n".join(lines), "    "))
    parts.append(inspect.getdoc(found) or "")
    rows = []
    for member in members:
        one = getattr(found, member)
        used = "solution" if member == "__call__" else member
        text = " ".join((inspect.getdoc(one) or "").split())
        rows.append(f"- `{call(used, one) if callable(one) else member}`: {text}")
    return "\n\n".join(filter(None, [*parts, "\n".join(rows)]))


def page() -> str:
    parts = [OPENING]
    for title, entries in SECTIONS.items():
        parts.append(f"## {title}")
        for name, *members in map(str.split, entries):
            parts.append(entry(name, members, title not in ("Results", "Errors") and name != "Run"))
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
