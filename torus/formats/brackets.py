"""Which characters of a formula or a list stand outside all parentheses and brackets."""

from collections.abc import Iterator


def outer_positions(text: str, characters: str) -> Iterator[int]:
    """Yield the index of each of these `characters` in a text, unless brackets enclose it."""
    depth = 0
    for position, character in enumerate(text):
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        elif depth == 0 and character in characters:
            yield position
