"""The API reference, from the signatures and docstrings of the public names.

python scripts/api_reference.py > docs/api.md
"""

import ast
import inspect
import textwrap
from itertools import pairwise
from typing import Any, cast

import torus

OPENING = """# API reference

These names, with these arguments and members, are the public interface, and later versions keep
them working. So are the attributes that the other pages document. All else is private, with or
without an underscore: submodules, `torus_solvers`, and the constructors of results.
[Python](python.md) shows them in use, and [Models](models.md) explains the arguments of a model.
`scripts/api_reference.py` writes this page."""

# Each entry is a name, then the members of it that are public.
SECTIONS = {
    "Models": [
        "Flow with_parameters with_monitors",
        "Map",
        "Hybrid simulate discontinuity with_parameters",
        "Event",
    ],
    "Problems": [
        "torus add_average",
        *["curve", "orbit", "fixed_point", "equilibrium", "trajectory", "hybrid_orbit"],
        "Problem solve follow add_variables add_parameters add_zero add_monitor glue fix free "
        "held deficit",
        "TrajectoryProblem add_segment add_section add_jump add_average",
    ],
    "Results": [
        "Solution __call__ row step type stability criticality values diagnostics sensitivities "
        "warnings newton_residuals object model eigenvalues cycle multipliers monodromy events "
        "differentiate adjoint spectrum tangent phase_response projections fibres "
        "asymptotic_phase decay frequency_shift phase_equations",
        "Branch columns rows at of_type to_pandas",
        "Sensitivities held undefined eta",
        "Spectrum summary log_multipliers wave_numbers wave_vectors eigenvalues eigenfunction "
        "operator",
    ],
    "Runs on disk": ["run", "ladder", "load", "Run folder status reason info ladder rungs"],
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


def attribute_docs(owner: type) -> dict[str, str]:
    """The strings that follow the fields of a class, which Python itself does not keep."""
    body = cast(ast.ClassDef, ast.parse(inspect.getsource(owner)).body[0]).body
    return {
        ast.unparse(field.target): ast.literal_eval(text.value)
        for field, text in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def member_line(owner: Any, member: str) -> str:
    if member in getattr(owner, "__dataclass_fields__", ()):
        used, text = member, attribute_docs(owner).get(member, "")
    else:
        one, name = getattr(owner, member), "solution" if member == "__call__" else member
        used, text = call(name, one) if callable(one) else name, inspect.getdoc(one) or ""
    return f"- `{used}`: {' '.join(text.split())}".removesuffix(": ")


def entry(name: str, members: list[str], made: bool, earlier: dict[Any, str]) -> str:
    """`earlier` has the first name of each constructor, so that a shared one is described once."""
    found = getattr(torus, name)
    maker = found.__init__ if inspect.isclass(found) else found
    usage, arguments = "", ""
    if made and (first := earlier.setdefault(maker, name)) != name:
        arguments = f"It has the arguments and the methods of [`{first}`](#{first.lower()})."
    elif made:
        lines = textwrap.wrap(call(name, found), 110, subsequent_indent="    ")
        usage = textwrap.indent("\n".join(lines), "    ")
        arguments = "" if maker is found else inspect.cleandoc(maker.__doc__ or "")
    rows = "\n".join(member_line(found, member) for member in members)
    return "\n\n".join(filter(None, [f"### {name}", usage, inspect.getdoc(found), arguments, rows]))


def page() -> str:
    parts, earlier = [OPENING], dict[Any, str]()
    for title, entries in SECTIONS.items():
        parts.append(f"## {title}")
        for name, *members in map(str.split, entries):
            made = title not in ("Results", "Errors") and name != "Run"
            parts.append(entry(name, members, made, earlier))
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
