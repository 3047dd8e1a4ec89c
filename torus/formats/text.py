"""Text as people save it: encodings, line ends, pasted signs and decimal commas."""

import codecs
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torus_solvers.errors import InputError

_SIGNS = str.maketrans("−–‐‑﹣－\u00a0\u202f\u2009\u200b\ufeff", "------     ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?")
MAYBE_THOUSANDS = r"[-+]?[1-9][0-9]{0,2}%s[0-9]{3}"


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB.")
    return data


def decode(data: bytes, where: str) -> str:
    """UTF-8, UTF-16 or UTF-32, with "\\n" for every line end.

    A legacy code page cannot be told from its bytes, so those bytes become U+FFFD. That is
    harmless in a comment, and the caller refuses it with `require_decoded` where it matters.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:200]:
        odd, even = data[1:200:2].count(0), data[0:200:2].count(0)
        if max(odd, even) > len(data[:200]) // 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    text = data.decode(encoding, errors="replace")
    if "\0" in text or data.startswith(b"PK\3\4"):
        raise InputError(f"{where} is not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def require_decoded(text: str, where: str) -> None:
    if "\ufffd" in text:
        raise InputError(
            f"{where}: some characters are in an unknown encoding. Save the file as UTF-8."
        )


def plain_signs(text: str) -> str:
    """Typeset minus signs and spaces as their ASCII forms, one character for one."""
    return text if text.isascii() else text.translate(_SIGNS)


def point_for_comma(text: str, where: str) -> str:
    """A lone number with a decimal comma, given a point instead. Any other text is unchanged."""
    number = plain_signs(text).strip()
    if not _DECIMAL_COMMA.fullmatch(number):
        return text
    if re.fullmatch(MAYBE_THOUSANDS % ",", number):
        raise InputError(
            f"{where}: the comma in '{number}' could mark decimals or thousands. "
            f"Write {number.replace(',', '.')} or {number.replace(',', '')}."
        )
    return number.replace(",", ".")


def plain(value: Any, strict: bool = False) -> Any:
    """The value in JSON's types. With `strict`, a number that is not finite becomes None."""
    if isinstance(value, float):
        return None if strict and not math.isfinite(value) else float(value)
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, (list, tuple)):
        return [plain(entry, strict) for entry in value]
    if isinstance(value, (np.ndarray, np.generic)):
        floats = strict and value.dtype.char in "efd"
        return plain(value.tolist(), strict) if floats or value.dtype.hasobject else value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry, strict) for key, entry in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value
