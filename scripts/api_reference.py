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
        "curve",
        "orbit",
        "fixed_point",
        "equilibrium",
        "trajectory",
        "hybrid_orbit",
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
# Users do not construct what these sections hold, nor a Run, so no arguments are shown for them.
SECTIONS_WITHOUT_CALLS = ("Results", "Errors")
# A signature is a block of code, which Markdown does not wrap.
SIGNATURE_WIDTH = 110


def format_call(name: str, function: Any) -> str:
    """Return "name(arguments)", with the defaults but without annotations and `self`."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    arguments = str(inspect.Signature(parameters))
    return name + arguments.replace("mappingproxy({})", "{}")


def field_docstrings(owner: type) -> dict[str, str]:
    """Return the strings that follow the fields of a class, which Python itself does not keep."""
    definition = cast(ast.ClassDef, ast.parse(inspect.getsource(owner)).body[0])
    return {
        ast.unparse(field.target): ast.literal_eval(following.value)
        for field, following in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr)
    }


def member_line(owner: Any, name: str) -> str:
    """Return the list item of a field, a property or a method."""
    if name in getattr(owner, "__dataclass_fields__", ()):
        usage = name
        docstring = field_docstrings(owner).get(name, "")
    else:
        member = getattr(owner, name)
        shown_name = "solution" if name == "__call__" else name
        usage = format_call(shown_name, member) if callable(member) else shown_name
        docstring = inspect.getdoc(member) or ""
    text = " ".join(docstring.split())
    return f"- `{usage}`: {text}" if text else f"- `{usage}`"


def describe_call(name: str, first_names: dict[Any, str]) -> tuple[str, str]:
    """Return the signature of a public function or class, and a text on its arguments.

    `first_names` collects the first name of each constructor, so that a shared one is described
    once and referred to afterwards.
    """
    public = getattr(torus, name)
    is_class = inspect.isclass(public)
    function = public.__init__ if is_class else public
    first_name = first_names.setdefault(function, name)
    if first_name != name:
        link = f"[`{first_name}`](#{first_name.lower()})"
        return "", f"It has the arguments and the methods of {link}."
    lines = textwrap.wrap(format_call(name, public), SIGNATURE_WIDTH, subsequent_indent="    ")
    signature = textwrap.indent("\n".join(lines), "    ")
    arguments = inspect.cleandoc(function.__doc__ or "") if is_class else ""
    return signature, arguments


def entry(name: str, members: list[str], signature: str = "", arguments: str = "") -> str:
    """Return the Markdown of one public name."""
    public = getattr(torus, name)
    member_lines = "\n".join(member_line(public, member) for member in members)
    paragraphs = [f"### {name}", signature, inspect.getdoc(public), arguments, member_lines]
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def page() -> str:
    """Return the whole reference."""
    parts = [OPENING]
    first_names: dict[Any, str] = {}
    for title, entries in SECTIONS.items():
        parts.append(f"## {title}")
        for name, *members in map(str.split, entries):
            if title in SECTIONS_WITHOUT_CALLS or name == "Run":
                parts.append(entry(name, members))
            else:
                signature, arguments = describe_call(name, first_names)
                parts.append(entry(name, members, signature, arguments))
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
