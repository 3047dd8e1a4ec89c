"""Text as people save it: encodings, line ends, pasted signs and decimal commas.

`where` is what a message calls the file or the key.
"""

import codecs
import re
from pathlib import Path

from torus_solvers.errors import InputError

# Messages give the limits on files in this unit.
MEBIBYTE = 2**20
# The start of a zip file, which .npz files and the documents of office programs are.
ZIP_MAGIC = b"PK\3\4"

_TYPESET_MINUS_SIGNS = "−–‐‑﹣－"
_TYPESET_SPACES = "\u00a0\u202f\u2009\u200b\ufeff"
_TO_ASCII = str.maketrans(
    dict.fromkeys(_TYPESET_MINUS_SIGNS, "-") | dict.fromkeys(_TYPESET_SPACES, " ")
)
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# So many first bytes show whether a text without a mark is in UTF-16.
_PROBED_BYTES = 200
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?")
_AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's bytes. Raises InputError if it is unreadable or has more than `limit`."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // MEBIBYTE} MiB.")
    return data


def decode(data: bytes, where: str) -> str:
    """Return the text of bytes in UTF-8, UTF-16 or UTF-32, with "\\n" for every line end.

    A legacy code page cannot be told from its bytes, so those bytes become U+FFFD. That is
    harmless in a comment, and the caller refuses it with `require_decoded` where it matters.
    Raises InputError if the data are not text at all.
    """
    text = data.decode(_encoding_of(data), errors="replace")
    if "\0" in text or data.startswith(ZIP_MAGIC):
        raise InputError(f"{where} is not a text file. Save it as plain text in UTF-8.")
    text = re.sub(r"\r+\n|\r", "\n", text)
    # UTF-8 may have a byte order mark too, and DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a")


def _encoding_of(data: bytes) -> str:
    """Return the encoding that a byte order mark or the zero bytes show, and otherwise UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 an ASCII character has one zero byte. At least half the characters should be such.
    start = data[:_PROBED_BYTES]
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(odd_zeros, even_zeros) > len(start) // 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return "utf-8"


def require_decoded(text: str, where: str) -> None:
    """Raise InputError if the text has characters that `decode` could not read."""
    if "\ufffd" in text:
        raise InputError(
            f"{where}: some characters are in an unknown encoding. Save the file as UTF-8."
        )


def plain_signs(text: str) -> str:
    """Return the text with typeset minus signs and spaces in ASCII, one character for one."""
    return text if text.isascii() else text.translate(_TO_ASCII)


def has_ambiguous_comma(number: str) -> bool:
    """Return whether the comma in a number could mark decimals or thousands, as in 1,234."""
    return _AMBIGUOUS_COMMA.fullmatch(number) is not None


def point_for_comma(text: str, where: str) -> str:
    """Return a lone number that has a decimal comma with a point instead, and other text as it is.

    Raises InputError if the comma could mark thousands.
    """
    number = plain_signs(text).strip()
    if not _DECIMAL_COMMA.fullmatch(number):
        return text
    if has_ambiguous_comma(number):
        raise InputError(
            f"{where}: the comma in '{number}' could mark decimals or thousands. "
            f"Write {number.replace(',', '.')} or {number.replace(',', '')}."
        )
    return number.replace(",", ".")
