"""The result of one check of `torus doctor`."""

import textwrap
from dataclasses import dataclass

# The verdicts. A note is a limitation, and a fault is something installed that does not work.
OK = "ok"
NOTE = "note"
FAULT = "FAULT"

# The longest verdict and a space.
VERDICT_WIDTH = 6
# The longest topic and two spaces.
TOPIC_WIDTH = 10
# With the two columns before it, the text stays within 100 characters.
TEXT_WIDTH = 80


@dataclass(frozen=True)
class Finding:
    """A verdict on one topic, with what was seen and what to do about it."""

    verdict: str
    topic: str
    text: str
    remedy: str = ""

    def __str__(self) -> str:
        # Paths must stay whole, so that they can be copied.
        lines = textwrap.wrap(self.text, TEXT_WIDTH, break_long_words=False, break_on_hyphens=False)
        if self.remedy:
            lines += textwrap.wrap(f"-> {self.remedy}", TEXT_WIDTH, break_on_hyphens=False)
        label = self.verdict.ljust(VERDICT_WIDTH) + self.topic.ljust(TOPIC_WIDTH)
        indent = " " * (VERDICT_WIDTH + TOPIC_WIDTH)
        return label + f"\n{indent}".join(lines)
