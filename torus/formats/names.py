"""What a name is, which known name a mistyped one is nearest to, and how messages quote values."""

import difflib
import unicodedata
from collections.abc import Collection

# Names stand in messages and in the headers of tables, and are compared for likeness.
LONGEST_NAME = 100
# A message lists at most so many names, to stay readable.
MOST_LISTED_NAMES = 20
# A known name is offered if at least this share of the letters match, which suits short names too.
_LEAST_LIKENESS = 0.5
# A quoted value is cut to so many characters, to fit on a line.
_LONGEST_QUOTE = 70
# A longer integer has over 60 digits. It is not quoted, since `repr` refuses very long ones.
_MOST_QUOTED_BITS = 200
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"


def continues_name(character: str) -> bool:
    """Return whether a character may follow a name's first: as in Python, or a subscript digit."""
    # Unicode lets a middle dot stand inside an identifier; in a formula it is a product.
    if character == "·":
        return False
    return character in _SUBSCRIPTS or ("_" + character).isidentifier()


def is_name(text: object) -> bool:
    """Return whether this is a string that can name something in a model."""
    return (
        isinstance(text, str)
        and 0 < len(text) <= LONGEST_NAME
        and text[0].isidentifier()
        and all(map(continues_name, text))
    )


def matching_name(name: str, known: Collection[str]) -> str | None:
    """Return the known name that `name` means, or None.

    That is the name itself, or else the only one with the same letters under other code points,
    such as the micro sign µ and the Greek μ.
    """
    if name in known:
        return name
    normalized = unicodedata.normalize("NFKC", name)
    equivalents = [other for other in known if unicodedata.normalize("NFKC", other) == normalized]
    return equivalents[0] if len(equivalents) == 1 else None


def suggestion(name: str, known: Collection[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists some."""
    if not known:
        return "None is defined here."
    by_lower_case = {other.lower(): other for other in known}
    nearest = difflib.get_close_matches(
        name[:LONGEST_NAME].lower(), by_lower_case, n=1, cutoff=_LEAST_LIKENESS
    )
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    listed = list(known)[:MOST_LISTED_NAMES]
    if len(known) > MOST_LISTED_NAMES:
        listed.append("...")
    return f"Choose from: {', '.join(listed)}."


def quoted(value: object) -> str:
    """Return a user's value as it may stand in a message: short, and free of control characters."""
    if isinstance(value, int) and value.bit_length() > _MOST_QUOTED_BITS:
        return "a number of more than 60 digits"
    text = repr(value)
    if len(text) <= _LONGEST_QUOTE:
        return text
    return text[: _LONGEST_QUOTE - len("...")] + "..."
