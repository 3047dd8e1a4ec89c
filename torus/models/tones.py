"""Forcing angles for equations that are written in the time t.

A flow with the term cos(w*t) + sin(2*w*t) is made autonomous by an angle theta of frequency w, as
cos(theta) + sin(2*theta). That takes three steps:

1. In each text, find the greatest parts of the form frequency · t + offset.
2. Group their frequencies into *tones*: fundamentals of which each is a low whole multiple.
3. Write the texts again, with multiples of one angle for each tone in place of frequency · t.

Frequencies are compared by their form, as polynomials in the model's names, since a ratio must hold
for all values of the parameters. Whether the new texts do repeat is checked in periodicity.py.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any, TypeAlias

from torus_solvers.errors import InputError

from torus.formats.brackets import outer_positions
from torus.models.expressions.parser import NEGATION, Step, parse

TIME = "t"
# Frequencies in a ratio that needs a higher harmonic than this are taken as independent tones.
HIGHEST_HARMONIC = 20
# A number with a larger decimal exponent is near the ends of the doubles, and stays a symbol.
_LARGEST_EXACT_EXPONENT = 300

Polynomial: TypeAlias = dict[str, Fraction]
"""A nonzero coefficient for each monomial. A monomial is its factors' texts, sorted and joined by
spaces, and "" is the constant one."""
PhaseWriter: TypeAlias = Callable[[Polynomial], str]
"""A function from a frequency to the text that stands for frequency · t."""
Tables: TypeAlias = Mapping[str, Mapping[str, Any]]
"""Tables of texts or Python functions, each under its key in a job file."""

# The operators from the loosest binding to the tightest.
_OPERATORS_BY_PRECEDENCE = ("+-", "*/@", "^")
_PRECEDENCE = {
    sign: level for level, signs in enumerate(_OPERATORS_BY_PRECEDENCE) for sign in signs
}
# The precedence of a name, a call or a text in parentheses, which no operator can break up.
_ATOMIC = len(_OPERATORS_BY_PRECEDENCE)


def mentions_time(text: str) -> bool:
    return re.search(rf"\b{TIME}\b", text) is not None


def replace_time(tables: Tables, taken: Collection[str]) -> tuple[Tables, dict[str, str]]:
    """Put forcing angles in place of t in these tables of texts.

    Returns the new tables, and the text of each angle's frequency. The angles are called theta, or
    theta1, theta2 and so on, with underscores added where the names in `taken` require it.
    Raises InputError for a frequency that itself depends on t.
    """
    frequencies = _frequencies_in(tables)
    lone_monomials = {
        monomial for frequency in frequencies if len(frequency) == 1 for monomial in frequency
    }

    def summands(frequency: Polynomial) -> list[Polynomial]:
        # A sum such as w1 + w2 is a combination of tones if one of its terms stands alone too.
        if lone_monomials.isdisjoint(frequency):
            return [frequency]
        return [{monomial: coefficient} for monomial, coefficient in frequency.items()]

    fundamentals = _fundamentals([term for each in frequencies for term in summands(each)])
    tones = dict(zip(_angle_names(len(fundamentals), taken), fundamentals, strict=True))

    def write_phase(frequency: Polynomial) -> str:
        return " + ".join(_multiple_of_angle(term, tones) for term in summands(frequency))

    forcing = {angle: _polynomial_text(fundamental) for angle, fundamental in tones.items()}
    return _rewrite_tables(tables, write_phase), forcing


def _frequencies_in(tables: Tables) -> list[Polynomial]:
    """Return the frequency of each greatest part that is linear in t, in the order of the texts."""
    frequencies: list[Polynomial] = []

    def record(frequency: Polynomial) -> str:
        frequencies.append(frequency)
        return TIME

    _rewrite_tables(tables, record)
    return frequencies


def _angle_names(count: int, taken: Collection[str]) -> list[str]:
    """Return names for so many angles, with a stem that begins none of those that are `taken`."""
    stem = "theta"
    while any(name.startswith(stem) for name in taken):
        stem += "_"
    return [stem] if count == 1 else [f"{stem}{i + 1}" for i in range(count)]


def _multiple_of_angle(frequency: Polynomial, tones: Mapping[str, Polynomial]) -> str:
    """Return the text of frequency · t, by the first angle of whose tone it is a harmonic."""
    for angle, fundamental in tones.items():
        harmonic = _ratio(frequency, fundamental)
        if harmonic and harmonic.denominator == 1 and abs(harmonic) <= HIGHEST_HARMONIC:
            return angle if harmonic == 1 else f"{harmonic}*{angle}"
    # Only a frequency that holds t can lack a tone: its text has changed since it was recorded.
    raise InputError(
        "model.equations: t is multiplied by something that depends on t. Time may enter only as "
        "a constant times t, as in cos(w*t)."
    )


@dataclass
class _HarmonicSeries:
    """Frequencies that are rational `multiples` of one `reference` frequency."""

    reference: Polynomial
    multiples: list[Fraction]

    def admit(self, frequency: Polynomial) -> bool:
        """Add a frequency, and return True, if all are then low harmonics of one fundamental."""
        ratio = _ratio(frequency, self.reference)
        if not ratio:
            return False
        multiples = [*self.multiples, ratio]
        if max(map(abs, multiples)) > HIGHEST_HARMONIC * _greatest_common_divisor(multiples):
            return False
        self.multiples = multiples
        return True

    def fundamental(self) -> Polynomial:
        return _multiply(self.reference, {"": _greatest_common_divisor(self.multiples)})


def _fundamentals(frequencies: list[Polynomial]) -> list[Polynomial]:
    """Return tones of which each frequency is a harmonic. Each joins the first that admits it."""
    all_series: list[_HarmonicSeries] = []
    for frequency in frequencies:
        for series in all_series:
            if series.admit(frequency):
                break
        else:
            leading_coefficient = next(iter(frequency.values()))
            sign = Fraction(1 if leading_coefficient > 0 else -1)
            all_series.append(_HarmonicSeries(_multiply(frequency, {"": sign}), [Fraction(1)]))
    return [series.fundamental() for series in all_series]


def _greatest_common_divisor(values: list[Fraction]) -> Fraction:
    numerator = math.gcd(*(value.numerator for value in values))
    denominator = math.lcm(*(value.denominator for value in values))
    return Fraction(numerator, denominator)


def _add(a: Polynomial, b: Polynomial, sign: int = 1) -> Polynomial:
    """Return a + sign · b."""
    total = {monomial: a.get(monomial, 0) + sign * b.get(monomial, 0) for monomial in a | b}
    return {monomial: Fraction(value) for monomial, value in total.items() if value}


def _multiply(a: Polynomial, b: Polynomial) -> Polynomial:
    """Return a · b."""
    total: Polynomial = {}
    for a_monomial, a_coefficient in a.items():
        for b_monomial, b_coefficient in b.items():
            monomial = " ".join(sorted(a_monomial.split() + b_monomial.split()))
            total = _add(total, {monomial: a_coefficient * b_coefficient})
    return total


def _ratio(a: Polynomial, b: Polynomial) -> Fraction | None:
    """Return a / b if that is a number, and otherwise None."""
    if a.keys() != b.keys():
        return None
    ratios = {a[monomial] / b[monomial] for monomial in b}
    return ratios.pop() if len(ratios) == 1 else None


def _symbol(text: str) -> Polynomial:
    """Return the polynomial that is this text, taken as one indivisible factor."""
    return {text.replace(" ", ""): Fraction(1)}


def _polynomial_text(polynomial: Polynomial) -> str:
    """Return a polynomial as an expression, without coefficients of 1."""
    terms = []
    for monomial, coefficient in polynomial.items():
        factors = monomial.split()
        if coefficient != 1 or not factors:
            factors.insert(0, str(coefficient))
        terms.append("*".join(factors))
    return " + ".join(terms)


@dataclass(frozen=True)
class _AffineInTime:
    """A part of an expression, as frequency · t + offset.

    The offset is kept twice: as text for the new expression, and as a polynomial in case it becomes
    a factor of t further on.
    """

    offset_text: str
    offset: Polynomial
    frequency: Polynomial = field(default_factory=dict)

    def text(self, write_phase: PhaseWriter) -> str:
        if not self.frequency:
            return self.offset_text
        return _binary_text(write_phase(self.frequency), "+", self.offset_text)


def _rewrite_tables(tables: Tables, write_phase: PhaseWriter) -> Tables:
    """Return the tables with each text rewritten. Python functions stay as they are."""
    rewritten = {where: dict(table) for where, table in tables.items()}
    for where, table in tables.items():
        for name, source in table.items():
            if isinstance(source, str):
                rewritten[where][name] = _rewrite(source, f"{where}.{name}", write_phase)
    return rewritten


def _rewrite(text: str, where: str, write_phase: PhaseWriter) -> str:
    """Return the text with `write_phase(frequency)` for each greatest part frequency · t."""
    expression = parse(text, where)
    if not any(step.kind == "name" and step.text == TIME for step in expression.steps):
        return text
    whole = expression.fold(partial(_read_step, write_phase))
    return whole.text(write_phase)


def _read_step(write_phase: PhaseWriter, step: Step, parts: list[_AffineInTime]) -> _AffineInTime:
    """Return the result of a step. If it is not affine in t, its arguments' phases are written."""
    if not parts:
        return _read_leaf(step)
    if step.text == NEGATION:
        return _affine_sum(_AffineInTime("0", {}), "-", parts[0])
    if step.text in ("+", "-"):
        return _affine_sum(parts[0], step.text, parts[1])
    if step.text == "*" and not (parts[0].frequency and parts[1].frequency):
        return _affine_product(parts[0], "*", parts[1])
    if step.text == "/" and not parts[1].frequency:
        return _affine_product(parts[0], "/", parts[1])

    arguments = [part.text(write_phase) for part in parts]
    if step.text in _PRECEDENCE:
        text = _binary_text(arguments[0], step.text, arguments[1])
    elif step.text.startswith("["):
        text = _parenthesized(arguments[0], _ATOMIC) + step.text
    else:
        text = f"{step.text}({','.join(arguments)})"
    return _AffineInTime(text, _symbol(_parenthesized(text, _ATOMIC)))


def _read_leaf(step: Step) -> _AffineInTime:
    """Return t itself, a number as an exact coefficient, or anything else as a symbol."""
    if step.text == TIME:
        return _AffineInTime("0", {}, {"": Fraction(1)})
    if step.kind == "number":
        number = float(step.text)
        if number != 0 and abs(math.log10(number)) < _LARGEST_EXACT_EXPONENT:
            return _AffineInTime(step.text, {"": Fraction(step.text)})
    return _AffineInTime(step.text, _symbol(step.text))


def _affine_sum(a: _AffineInTime, operator: str, b: _AffineInTime) -> _AffineInTime:
    """Return a + b or a − b."""
    sign = 1 if operator == "+" else -1
    return _AffineInTime(
        offset_text=_binary_text(a.offset_text, operator, b.offset_text),
        offset=_add(a.offset, b.offset, sign),
        frequency=_add(a.frequency, b.frequency, sign),
    )


def _affine_product(a: _AffineInTime, operator: str, b: _AffineInTime) -> _AffineInTime:
    """Return a · b, where at most one of them holds t, or a / b, where b does not."""
    if operator == "*":
        factor = b.offset
    elif list(b.offset) == [""]:
        factor = {"": 1 / b.offset[""]}
    else:
        factor = _symbol(f"({_binary_text('1', '/', b.offset_text)})")
    return _AffineInTime(
        offset_text=_binary_text(a.offset_text, operator, b.offset_text),
        offset=_multiply(a.offset, factor),
        frequency=_add(_multiply(a.frequency, factor), _multiply(a.offset, b.frequency)),
    )


def _binary_text(left: str, operator: str, right: str) -> str:
    """Return the text of an operation without needless zeros and parentheses, for users to read."""
    is_sum = operator in ("+", "-")
    if is_sum and right == "0":
        return left
    if (operator == "*" and "0" in (left, right)) or (operator == "/" and left == "0"):
        return "0"
    precedence = _PRECEDENCE[operator]
    right = _parenthesized(right, precedence + 1)
    if is_sum and left == "0":
        return right if operator == "+" else f"-{right}"
    if is_sum:
        return f"{left} {operator} {right}"
    # Powers group to the right, so a power that is a base needs parentheses.
    left = _parenthesized(left, _ATOMIC if operator == "^" else precedence)
    return left + operator + right


def _parenthesized(text: str, precedence: int) -> str:
    """Return the text, in parentheses if it has an outermost operator of a lower precedence."""
    looser_operators = "".join(_OPERATORS_BY_PRECEDENCE[:precedence])
    loose_positions = list(outer_positions(text, looser_operators))
    return f"({text})" if loose_positions else text
