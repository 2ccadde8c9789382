"""Results as plain text, for a terminal or a notebook."""

from collections.abc import Iterable, Sequence

from ..model.definition.describe import as_html


class Printable:
    """Shows its `summary()` wherever it is displayed."""

    def summary(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return as_html(self.summary())


def text(lines: Iterable[str]) -> str:
    """The lines joined. Names may come from a file, and must not steer a terminal."""
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def listed(names: Sequence[str]) -> str:
    names = [*names[:8], f"{len(names) - 8} more"] if len(names) > 9 else list(names)
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def inseparable(names: Sequence[str]) -> str:
    """What to say of a group of parameters that the data does not determine."""
    if len(names) == 1:
        return f"{names[0]} cannot be determined: the data do not depend on it here."
    return (
        f"{listed(names)} cannot be told apart: the data determine only a combination of them. "
        "Fix one, or give it a prior."
    )


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of aligned cells: a name, numbers and a remark."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = ([x.ljust(widths[0]), *map(str.rjust, row, widths[1:-1]), y] for x, *row, y in rows)
    return ["  ".join(row).rstrip() for row in cells]
