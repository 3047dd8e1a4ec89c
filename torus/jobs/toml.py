"""TOML as people type it, and the line on which each key stands.

The text is split into tokens, and those that a word processor or Windows has spoilt are repaired.
The standard parser then reads it. Repairs keep every line in its place, so messages can cite lines.
"""

import re
import tomllib
from collections.abc import Iterator
from typing import Any, NamedTuple

from torus_solvers.errors import InputError

from torus.formats.names import is_name
from torus.formats.text import plain_signs, require_decoded

# Every character is in one token. A "typeset" token is a string in curly quotes. Closing quotes
# are optional, so that an unclosed string is left for the parser to report.
_TOKEN = re.compile(
    r"""(?P<comment>\#[^\n]*)
    | (?P<string>\"\"\"(?:\\.|[^\\])*?(?:\"{3,5}|\Z) | '''.*?(?:'{3,5}|\Z)
        | "(?:\\[^\n]|[^"\\\n])*+"? | '[^'\n]*+'?)
    | (?P<typeset>[“„”][^“”"\n]*+[“”"]? | [‘’][^‘’'\n]*+[’']?)
    | (?P<word>[^\s\#"'“„‘=.,\[\]{}]+)
    | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_QUOTED_FILE_NAME = re.compile(
    r'"[^"\'\n]*\.(csv|txt|tsv|dat|npy|npz|mat|mtx|bin|py)(\.gz)?(:[\w.]+)?"'
)
# A doubled backslash or a Unicode escape shows that the writer knows TOML's escapes.
_INTENDED_ESCAPE = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}")

# The standard parser needs memory that is quadratic in the number of parts of a dotted key.
MOST_KEY_PARTS = 20
# Characters of the parser's message that are repeated. It may quote a key of any length.
LONGEST_MESSAGE = 200
# Characters of a faulty line that are shown. A file of data may be one enormous line.
LONGEST_EXCERPT = 100


def load(text: str, where: str) -> dict[str, Any]:
    """Parse TOML that may have typeset signs and quotes, and bare keys in any alphabet.

    Raises InputError with advice if it is not valid. `where` names the text in that message.
    """
    repaired = _TOKEN.sub(_repair_token, text)
    _require_short_keys(repaired, where)
    try:
        return tomllib.loads(repaired)
    except RecursionError:
        raise InputError(f"{where}: lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise _syntax_error(str(error), repaired, where) from None


def _require_short_keys(text: str, where: str) -> None:
    """Raise InputError if a dotted key has too many parts."""
    # Without its words and strings, such a key is a row of dots.
    punctuation = "".join(token["other"] or "" for token in _TOKEN.finditer(text))
    if re.search(rf"(?:\.[ \t]*+){{{MOST_KEY_PARTS}}}", punctuation):
        raise InputError(f"{where}: a key has more than {MOST_KEY_PARTS} parts.")


def _repair_token(token: re.Match[str]) -> str:
    """Return the valid TOML that a token was meant to be. Comments are dropped."""
    text = token[0]
    if token.lastgroup == "comment":
        return ""
    if token.lastgroup == "string":
        # In single quotes, backslashes are not taken for escapes.
        return f"'{text[1:-1]}'" if _is_windows_path(text) else text
    if token.lastgroup == "typeset":
        is_closed = len(text) > 1 and text[-1] in "“”\"’'"
        return f'"{text[1:-1]}"' if is_closed else text
    text = plain_signs(text)
    # TOML allows only ASCII in a bare key.
    needs_quotes = not text.isascii() and is_name(text.strip())
    return f'"{text.strip()}"' if needs_quotes else text


def _is_windows_path(string: str) -> bool:
    """Return whether a string, with its quotes, is a file name whose backslashes are no escapes."""
    if "\\" not in string or not _QUOTED_FILE_NAME.fullmatch(string):
        return False
    return not _INTENDED_ESCAPE.search(string)


def _syntax_error(message: str, text: str, where: str) -> InputError:
    """Return the parser's complaint about `text` as an error that shows the line, with advice."""
    position = re.search(r" \(at line (\d+), column \d+\)", message)
    if position is None:
        return InputError(f"{where} is not valid TOML: {message[:LONGEST_MESSAGE]}.")
    line_number = int(position[1])
    place = f"{where}, line {line_number}"
    line = text.split("\n")[line_number - 1].strip()
    require_decoded(line, place)
    complaint = message[: position.start()][:LONGEST_MESSAGE]
    excerpt = "".join(sign if sign.isprintable() else " " for sign in line[:LONGEST_EXCERPT])
    advice = _advice(message, line)
    return InputError(f"{place}: not valid TOML: {complaint}. {advice}\n    {excerpt}")


def _advice(message: str, line: str) -> str:
    """Return the likeliest remedy for a line that the parser refused with this message."""
    if "overwrite" in message or "twice" in message:
        return "A key or a table is given twice."
    if re.search(r"=\s*[-+]?\d+,\d+$", line):
        return "Write decimals with a point."
    if re.search(r"(?<!\d)\.\d|\d\.(?!\d)", line) and '"' not in line:
        return "A number needs a digit on each side of its point."
    if "\\" in line:
        return "Put a path with backslashes in single quotes."
    return 'Write key = value, with names and expressions in quotes: rho = "1/3".'


class _TomlToken(NamedTuple):
    text: str
    is_atom: bool
    """Whether it is a word or a string, and not punctuation or space."""
    line: int


def key_lines(text: str) -> dict[str, int]:
    """Return the first line of each table, key and list entry of a text that `load` accepts.

    They are named as "solve", "solve.q" and "start.guess[2]". Lines and entries count from 1.
    """
    lines: dict[str, int] = {}
    table: list[str] = []
    parts: list[str] = []
    tokens = _numbered_tokens(text)
    for token in tokens:
        if token.is_atom:
            parts.append(token.text.strip("\"'"))
        elif token.text == "]" and parts:
            table = parts
            _note_path(lines, table, token.line)
            parts = []
        elif token.text == "=" and parts:
            path = table + parts
            _note_path(lines, path, token.line)
            _note_entries(lines, ".".join(path), tokens)
            parts = []
    return lines


def _numbered_tokens(text: str) -> Iterator[_TomlToken]:
    """Yield the tokens of the repaired text, each with the line on which it begins."""
    line = 1
    for token in _TOKEN.finditer(_TOKEN.sub(_repair_token, text)):
        yield _TomlToken(token[0], token.lastgroup in ("word", "string"), line)
        line += token[0].count("\n")


def _note_path(lines: dict[str, int], path: list[str], line: int) -> None:
    """Note the line of a dotted name, and of each table that holds it and has no line yet."""
    for length in range(1, len(path) + 1):
        lines.setdefault(".".join(path[:length]), line)


def _note_entries(lines: dict[str, int], key: str, tokens: Iterator[_TomlToken]) -> None:
    """Consume the tokens of a key's value, and note the line of each entry that it lists."""
    depth = 0
    entry = 1
    for token in tokens:
        if token.is_atom and depth == 1:
            lines.setdefault(f"{key}[{entry}]", token.line)
        elif token.text == "," and depth == 1:
            entry += 1
        elif token.text in ("[", "{"):
            depth += 1
        elif token.text in ("]", "}"):
            depth -= 1
        elif token.text == "\n" and depth == 0:
            return
