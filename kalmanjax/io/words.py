"""What a name or a cell looks like: the guesses on which a table's layout is found."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from .write import unguard

TIME_NAMES = ("t", "time", "date")
DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "<na>", "nat"})

_TIME_WORD = re.compile(
    r"t|t (s|ms|min|h|d)|(time|date|elapsed)( .*)?|.* (time|date)|datetime|timestamp|epoch|step"
    r"|(year|quarter|month|week|day|hour|minute|second)s?|datum|zeit|jahr|fecha|tiempo|temps"
)
_UNIT_SYMBOL = (
    r"(?:[kMGhdcmµμunp]?(?:m|g|s|l|L|mol|M|Pa|W|Wh|J|N|V|A|Hz|bar|rad)|K|°?[CF]|°|%|h|d|min|deg"
    r"|mmHg|ppm|rpm|1|-|units?|counts?|cells|copies|thousands|millions|days?|years?)(?:\^?-?[1-4²³])?"
)
_UNIT = re.compile(rf"[(\[]\D.*[)\]]|{_UNIT_SYMBOL}(?:[/·* ]{_UNIT_SYMBOL}){{0,3}}")
_SCALED_UNIT = re.compile(r"1/\D|10\^|10{2,3} ?[a-z]")
_VALUE = re.compile(r"\W*\d|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|q)[a-z]*\W*\d")


@lru_cache(maxsize=20_000)
def plain(name: str) -> str:
    """A name without what people vary: case, spacing, and the "#" of a commented header."""
    text = unicodedata.normalize("NFKC", name).casefold().lstrip("#\ufeff ")
    return " ".join(text.replace("_", " ").split())


@lru_cache(maxsize=20_000)
def bare(name: str) -> str:
    """A plain name without a unit in brackets after it."""
    return re.sub(r"(?<=\S) ?[(\[][^()\[\]]*[)\]]$", "", plain(name))


def heading(cell: object) -> str:
    """The name of a column, from its header cell."""
    return unguard(str(cell).strip()).strip()


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of the columns that may be meant by a name."""
    wanted = plain(name)
    same = [i for i, other in enumerate(names) if other and plain(other) == wanted]
    return same or [i for i, other in enumerate(names) if other and bare(other) == wanted]


def names_time(name: str) -> bool:
    return bool(_TIME_WORD.fullmatch(bare(name)))


def date_part(name: str) -> str | None:
    """The part of a date that a column is named after."""
    word = bare(name).removesuffix("s")
    return word if word in (*DATE_PARTS, "quarter", "week") else None


def names_zone(name: str) -> bool:
    return bool(re.fullmatch(r"tz( .*)?|(time ?)?zone|(utc|gmt|time) offset", bare(name)))


def is_value(cell: object) -> bool:
    """Whether a cell is meant as a number or a date, well formed or not."""
    return not isinstance(cell, str) or bool(_VALUE.match(cell) and not _SCALED_UNIT.match(cell))


def is_text(cell: object) -> bool:
    """Whether a cell is neither a value nor a mark for a missing one."""
    return not is_value(cell) and str(cell).casefold() not in MISSING


def is_unit(cell: object) -> bool:
    return is_text(cell) and bool(_UNIT.fullmatch(str(cell)))


def is_comment(cells: Sequence[object]) -> bool:
    """Whether a row starts with "#", other than in a spreadsheet's error such as #DIV/0!."""
    first = str(cells[0]) if cells else ""
    return first.startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?|#{3,}", first)
