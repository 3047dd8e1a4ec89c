"""TOML as people type it, and the line on which each key stands."""

import re
import tomllib
from typing import Any

from torus_solvers.errors import InputError

from torus.formats.names import is_name
from torus.formats.text import plain_signs, require_decoded

_TOKEN = re.compile(
    r"""(?P<comment>\#[^\n]*)
    | (?P<string>\"\"\"(?:\\.|[^\\])*?(?:\"{3,5}|\Z) | '''.*?(?:'{3,5}|\Z)
        | "(?:\\[^\n]|[^"\\\n])*+"? | '[^'\n]*+'?)
    | (?P<typeset>[“„”][^“”"\n]*+[“”"]? | [‘’][^‘’'\n]*+[’']?)
    | (?P<word>[^\s\#"'“„‘=.,\[\]{}]+)
    | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_PATH = re.compile(r'"[^"\'\n]*\.(csv|txt|tsv|dat|npy|npz|mat|mtx|bin|py)(\.gz)?(:[\w.]+)?"')
_MOST_KEY_PARTS = 20


def load(text: str, where: str) -> dict[str, Any]:
    """Parse TOML that may have typeset signs and quotes, and bare keys in any alphabet."""
    repaired = _TOKEN.sub(_repair, text)
    # The standard parser needs quadratic memory for a dotted key.
    outline = _TOKEN.sub(lambda t: t[0] if t.lastgroup == "other" else "", repaired)
    if re.search(rf"(?:\.[ \t]*+){{{_MOST_KEY_PARTS}}}", outline):
        raise InputError(f"{where}: a key has more than {_MOST_KEY_PARTS} parts.")
    try:
        return tomllib.loads(repaired)
    except RecursionError:
        raise InputError(f"{where}: lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise _syntax_error(str(error), repaired, where) from None


def key_lines(text: str) -> dict[str, int]:
    """The line of each table, key and list entry, as "solve", "solve.q" and "start.guess[2]"."""
    lines: dict[str, int] = {}
    table: list[str] = []
    parts: list[str] = []
    key: str | None = None  # Set while its value is being passed over.
    line, depth, entry = 1, 0, 1
    for token in _TOKEN.finditer(_TOKEN.sub(_repair, text)):
        piece = token[0]
        if key is not None:
            if token.lastgroup in ("word", "string") and depth == 1:
                lines.setdefault(f"{key}[{entry}]", line)
            entry += piece == "," and depth == 1
            depth += (piece in ("[", "{")) - (piece in ("]", "}"))
            if piece == "\n" and depth == 0:
                key = None
        elif token.lastgroup in ("word", "string"):
            parts.append(piece.strip("\"'"))
        elif piece in ("]", "=") and parts:
            path = parts if piece == "]" else table + parts
            for count in range(1, len(path) + 1):
                lines.setdefault(".".join(path[:count]), line)
            if piece == "]":
                table = path
            else:
                key, entry = ".".join(path), 1
            parts = []
        line += piece.count("\n")
    return lines


def _repair(token: re.Match[str]) -> str:
    piece = token[0]
    if token.lastgroup == "comment":
        return ""
    if token.lastgroup == "string":
        # A Windows path: its backslashes would be taken for escapes.
        if "\\" in piece and _PATH.fullmatch(piece):
            return piece if re.search(r"\\\\|\\u[0-9a-fA-F]{4}", piece) else f"'{piece[1:-1]}'"
        return piece
    if token.lastgroup == "typeset":
        return f'"{piece[1:-1]}"' if len(piece) > 1 and piece[-1] in "“”\"’'" else piece
    piece = plain_signs(piece)
    return f'"{piece.strip()}"' if not piece.isascii() and is_name(piece.strip()) else piece


def _syntax_error(message: str, text: str, where: str) -> InputError:
    place = re.search(r" \(at line (\d+), column \d+\)", message)
    if place is None:
        return InputError(f"{where} is not valid TOML: {message[:200]}.")
    where, line = f"{where}, line {place[1]}", text.split("\n")[int(place[1]) - 1].strip()
    require_decoded(line, where)
    if "overwrite" in message or "twice" in message:
        advice = "A key or a table is given twice."
    elif re.search(r"=\s*[-+]?\d+,\d+$", line):
        advice = "Write decimals with a point."
    elif re.search(r"(?<!\d)\.\d|\d\.(?!\d)", line) and '"' not in line:
        advice = "A number needs a digit on each side of its point."
    elif "\\" in line:
        advice = "Put a path with backslashes in single quotes."
    else:
        advice = 'Write key = value, with names and expressions in quotes: rho = "1/3".'
    excerpt = "".join(c if c.isprintable() else " " for c in line[:100])
    return InputError(
        f"{where}: not valid TOML: {message[: place.start()][:200]}. {advice}\n    {excerpt}"
    )
