"""Users' names and titles, made safe to show in figures and pages."""

import re

# In characters. A longer label would crowd out the axes that it belongs to.
LONGEST_LABEL = 48
# Control characters other than the tab and the newline, and what else XML forbids.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_REPLACEMENT_CHARACTER = "\ufffd"
_ZERO_WIDTH_SPACE = "\u200b"


def printable(text: object) -> str:
    """Return the text with a replacement for each character that HTML or SVG cannot hold."""
    return _UNPRINTABLE.sub(_REPLACEMENT_CHARACTER, str(text))


def literal(text: str) -> str:
    """Return a label that Matplotlib shows as it is spelled, cut short if it is too long.

    Matplotlib would typeset what stands between dollar signs as mathematics, and would leave out of
    a legend any label that starts with an underscore.
    """
    if len(text) > LONGEST_LABEL:
        text = text[: LONGEST_LABEL - 1] + "…"
    text = printable(text).replace("$", r"\$")
    return _ZERO_WIDTH_SPACE + text if text.startswith("_") else text


def angle_symbol(name: str) -> str:
    """Return the name of an angle in Greek, such as "φ1" for "phi1"."""
    return name.replace("phi", "φ").replace("tau", "τ")
