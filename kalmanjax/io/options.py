"""Check the options of `read_data`."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any


def column_name(option: str, column: object) -> str:
    if isinstance(column, bool) or not isinstance(column, str | Integral):
        raise TypeError(f"{option} needs the name of a column, got {column!r}.")
    return str(column)


def check_choice(option: str, given: object, choices: tuple[object, ...]) -> None:
    if given is not None and given not in choices:
        raise ValueError(f"{option} must be one of {choices}, got {given!r}.")


def check_numbers(option: str, given: Mapping[str, Any], *words: str) -> None:
    for value in given.values():
        if not (math.isfinite(value) if isinstance(value, Real) else value in words):
            expected = " or ".join(["a finite number", *map(repr, words)])
            raise ValueError(f"{option} needs {expected}, got {value!r}.")


def by_name(option: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """An option that is given either for all names or by name."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(names, given)
    given = by_entry(option, given, names)
    for name in given:
        if name not in names:
            raise ValueError(f"{option} has the key {name!r}. Expected one of {list(names)}.")
    return given


def by_entry(option: str, given: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """With the entries of each block in place of its name. It has one value, or a list."""
    spread = {}
    for key, value in given.items():
        entries = [] if key in names else [x for x in names if x.startswith(f"{key}[")]
        values = value if entries and isinstance(value, list | tuple) else [value] * len(entries)
        if len(values) != len(entries):
            raise ValueError(f"{option} lists {len(values)} for {key!r}, which has {entries}.")
        spread |= dict(zip(entries, values, strict=True)) if entries else {key: value}
    return spread


def columns_by_name(option: str, given: Any, names: Sequence[str]) -> dict[str, str]:
    return {name: column_name(option, x) for name, x in by_name(option, given, names).items()}
