"""What a name is, and which known name a mistyped one is nearest to."""

import difflib
import unicodedata
from collections.abc import Collection

LONGEST_NAME = 100
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"


def continues_name(character: str) -> bool:
    # Unicode lets a middle dot stand inside an identifier; in a formula it is a product.
    return character != "·" and (character in _SUBSCRIPTS or ("_" + character).isidentifier())


def is_name(text: object) -> bool:
    return (
        isinstance(text, str)
        and 0 < len(text) <= LONGEST_NAME
        and text[0].isidentifier()
        and all(map(continues_name, text))
    )


def find(name: str, known: Collection[str]) -> str | None:
    """The known name, or else the only one that is the same letters in another code (µ and μ)."""
    if name in known:
        return name
    plain = unicodedata.normalize("NFKC", name)
    alike = [other for other in known if unicodedata.normalize("NFKC", other) == plain]
    return alike[0] if len(alike) == 1 else None


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    lowered = {other.lower(): other for other in known}
    close = difflib.get_close_matches(name[:LONGEST_NAME].lower(), lowered, n=1, cutoff=0.5)
    if close:
        return f"Did you mean '{lowered[close[0]]}'?"
    if not known:
        return "None is defined here."
    return f"Choose from: {', '.join(list(known)[:20])}{', ...' if len(known) > 20 else ''}."


def shown(value: object) -> str:
    """A user's value as it may stand in a message: short, and free of control characters."""
    if isinstance(value, int) and value.bit_length() > 200:
        return "a number of more than 60 digits"
    text = repr(value)
    return text if len(text) <= 70 else text[:67] + "..."
