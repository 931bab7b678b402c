"""Names as people and solvers write them: with a unit, as ``inlet [m/s]``, or for a time."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

# Not `u[0]` or `f(x)`, whose brackets belong to the name.
_WITH_UNIT = re.compile(
    r"(?P<name>.*\S)(?:\s+\[(?P<a>[^][]*)\]|\[(?P<b>[^][]*[^][\d][^][]*)\]|"
    r"\s+\((?P<c>(?:[^()]|\([^()]*\))*)\))"
    r"|(?P<tight>\w+)\((?P<d>[^()]*/[^()]*|m?s|[mc]?m|K|Pa)\)"
)
_SYMBOL = r"[kMGmcµunh]?(?:m|s|g|K|Pa|N|J|W|V|Hz|mol|bar)|deg[CF]?|°[CF]?|rad|min|sec|%|1"
_UNIT = re.compile(
    rf"-+|(?:{_SYMBOL})(?:\^?-?\d|[²³])?(?:[ *·./]+\(?(?:{_SYMBOL})\^?-?[\d²³]?\)?)*"
)
#: Names that solvers give to the time or to a count of steps.
_CLOCK = re.compile(
    r"^n?t$|^t[ _(\[]|^Time[A-Z]|"
    r"(?i:(?<![a-z])[nx]?(times?|timesteps?|tspan|tout|steps?|cycle|iter|iteration)(?![a-z]))"
)
#: No heading that a person or a program writes is longer; regular expressions are slow on such.
_LONGEST = 300


class Heading(NamedTuple):
    """A column's name, its unit or an empty text, and the heading as it is written."""

    name: str
    unit: str
    text: str


def split_heading(text: str) -> Heading:
    """Part one heading into its name and unit."""
    match = _WITH_UNIT.fullmatch(text) if len(text) <= _LONGEST else None
    if not match:
        return Heading(text, "", text)
    name = match["name"] or match["tight"]
    unit = match["a"] or match["b"] or match["c"] or match["d"]
    unit = (unit or "").strip()
    return Heading(name, unit if unit.strip("-") else "", text)


def split_headings(texts: Sequence[str]) -> list[Heading]:
    """Part a header. Headings that only their brackets tell apart, as ``Y [OH]``, stay whole."""
    parted = [split_heading(text) for text in texts]
    counts = Counter(heading.name for heading in parted)
    return [h if counts[h.name] == 1 else Heading(h.text, "", h.text) for h in parted]


def other_spelling(name: object, units: Mapping[str, str]) -> str | None:
    """Return the one name that is this one with its unit, or without: ``T`` for ``T (K)``.

    `units` has the known names, each with its unit or an empty text. Release 0.1 kept a whole
    heading as a parameter's name, and later ones part it.
    """
    given, known = split_heading(str(name)), {split_heading(k): unit for k, unit in units.items()}
    fitting = [
        own.text
        for own, unit in known.items()
        if own.name == given.name and (given.name == name or given.unit == (own.unit or unit))
    ]
    return fitting[0] if len(fitting) == 1 else None


def is_clock(name: str) -> bool:
    """Return whether a name suggests a time or a count of steps, as ``ocean_time`` does."""
    return bool(_CLOCK.search(name))


def is_bracketed(cell: str) -> bool:
    """Return whether a cell is all in brackets, as units often are."""
    return cell[:1] + cell[-1:] in ("[]", "()")


def is_unit(cell: str) -> bool:
    """Return whether a cell could be a unit."""
    return is_bracketed(cell) or (len(cell) < 30 and bool(_UNIT.fullmatch(cell)))
