"""The options that several commands share, and how a command takes a whole group of them."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

Texts = list[str] | None


def option(help: str, metavar: str | None = None, *flags: str, **more: Any) -> Any:
    return Option(*flags, help=help, metavar=metavar, **more)


DATA = Argument(metavar="DATA", help="A CSV or xlsx file, or - for standard input.")
METHOD_HELP = (
    "An estimator such as kf, ekf, ukf, ckf, enkf or particle; with settings, as in "
    "enkf:size=40,inflation=1.02; or file.py:name."
)
Seed = Annotated[int, option("The seed of all random numbers.", "N", min=0)]
Outputs = Annotated[
    bool,
    option("Show the outputs against the data, in the table and the picture.", None, "--outputs"),
]
Level = Annotated[float, option("The probability of the intervals.", "P")]


@dataclasses.dataclass
class ModelOptions:
    model: Annotated[str, Argument(metavar="MODEL", help="A catalog name, or file.py:name.")]
    fit: Annotated[
        Path | None, option("Use the estimates that fit --out saved.", "FILE.json", "--fit")
    ] = None
    set: Annotated[
        Texts, option("Set a parameter, Q or R, as in R=0.1,0.2. Repeatable.", "NAME=VALUE")
    ] = None


@dataclasses.dataclass
class MethodOptions:
    method: Annotated[str, option(METHOD_HELP, "NAME", "--method", "-m")] = "ekf"
    track: Annotated[
        Texts,
        option(
            "Estimate a parameter along with the states, from this variance and with this drift. "
            "Repeatable.",
            "NAME=VARIANCE[,Q]",
        ),
    ] = None
    seed: Seed = 0


@dataclasses.dataclass
class RowOptions:
    rows: Annotated[
        int | None,
        option("Rows to make: 10 in a forecast, else 100, by default.", "N", min=1, max=10_000_000),
    ] = None
    dt: Annotated[
        float | None,
        option("The time between them: by default that of the data or catalog, or 1.", "TIME"),
    ] = None
    inputs: Annotated[
        Path | None, option("A table of their times and inputs, in place of both.", "FILE")
    ] = None


@dataclasses.dataclass
class ResultOptions:
    out: Annotated[
        Path | None,
        option("Write the table here, not to standard output.", "FILE", "--out", "-o"),
    ] = None
    plot: Annotated[Path | None, option("Draw a .png, .svg or .pdf picture.", "FILE")] = None


@dataclasses.dataclass
class ReadOptions:
    layout: Annotated[
        Literal["nonmem"] | None, option("For a table of subjects' samples and doses.")
    ] = None
    merge: Annotated[
        list[Path] | None, option("Another sensor's log, to merge by time. Repeatable.", "FILE")
    ] = None
    time: Annotated[
        str | None,
        option("The time column, if not t, time or date. Or parts, as year+month.", "COLUMN"),
    ] = None
    no_time: Annotated[bool, option("Take the rows at 0, 1, 2, ...", None, "--no-time")] = False
    time_unit: Annotated[
        str | None,
        option("For dates: ms, s, min, h, day, week, month, quarter or year.", "UNIT"),
    ] = None
    stamp_unit: Annotated[
        str | None, option("That of a time column of plain numbers, such as ns.", "UNIT")
    ] = None
    column: Annotated[
        Texts, option("The column for a name of the model. Repeatable.", "NAME=COLUMN")
    ] = None
    std: Annotated[
        Texts, option("The column with the accuracy of each reading.", "[NAME=]COLUMN")
    ] = None
    log: Annotated[Texts, option("Take the natural log of these outputs.", "NAMES")] = None
    series: Annotated[str | None, option("The column that separates series.", "COLUMN")] = None
    known: Annotated[
        Texts, option("Parameters with a column that gives each series' value.", "NAMES")
    ] = None
    fill_inputs: Annotated[
        Texts, option("For an empty input cell: hold, or a number.", "[NAME=]VALUE")
    ] = None
    missing: Annotated[Texts, option("A further mark of a missing value.", "TEXT")] = None
    censored: Annotated[bool, option("Read <0.5 and >10 as limits.", None, "--censored")] = False
    censored_column: Annotated[
        Texts, option("The column that flags censored values.", "[NAME=]COLUMN")
    ] = None
    censored_side: Annotated[
        Literal["below", "above"] | None, option("What a flag of 1 means.")
    ] = None
    censored_limit: Annotated[
        Texts, option("The limit, if flagged cells do not hold it.", "[NAME=]VALUE")
    ] = None
    decimal: Annotated[Literal[".", ","] | None, option("The decimal mark.")] = None
    day_first: Annotated[
        bool | None, option("How to read 01/02/2024.", None, "--day-first/--month-first")
    ] = None
    date_format: Annotated[str | None, option("As for strptime.", "FORMAT")] = None
    time_zone: Annotated[str | None, option("Such as Europe/Paris.", "ZONE")] = None
    time_origin: Annotated[str | None, option("The date at which t is 0.", "DATE")] = None
    skip_rows: Annotated[Texts, option("Rows to leave out, counted from 1.", "ROWS")] = None
    empty_rows: Annotated[
        Literal["missing", "skip"] | None, option("What an empty row is, with no time column.")
    ] = None
    sheet: Annotated[str | None, option("The sheet of an xlsx file.", "NAME")] = None
    encoding: Annotated[str | None, option("That of a text file.", "NAME")] = None

    @property
    def series_column(self) -> str | None:
        return self.series or ("ID" if self.layout else None)


@dataclasses.dataclass
class RandomOptions:
    random: Annotated[
        Texts,
        option("What varies between series, from this variance. Repeatable.", "NAME=VARIANCE"),
    ] = None
    correlated: Annotated[bool, option("Fit their covariances too.", None, "--correlated")] = False
    held: Annotated[Texts, option("Those whose variances are not fitted.", "NAMES")] = None
    approximation: Annotated[
        Literal["foce", "laplace", "quadrature"], option("How they are integrated out.")
    ] = "foce"
    nodes: Annotated[int, option("For quadrature, the points along each.", "N", min=1)] = 9


@dataclasses.dataclass
class Job:
    """All that a command takes to run one method on the data."""

    setup: ModelOptions
    data: Annotated[Path, DATA]
    how: MethodOptions
    results: ResultOptions
    read: ReadOptions


@dataclasses.dataclass
class FitJob:
    """As `Job`, but a PEtab problem brings its own data."""

    setup: ModelOptions
    how: MethodOptions
    results: ResultOptions
    read: ReadOptions
    data: Annotated[Path | None, DATA] = None


def _flat(function: Any) -> Iterator[inspect.Parameter]:
    for each in inspect.signature(function).parameters.values():
        is_group = dataclasses.is_dataclass(each.annotation)
        yield from _flat(each.annotation) if is_group else [each.replace(kind=each.KEYWORD_ONLY)]


def _called(function: Any, given: dict[str, Any]) -> Any:
    own = inspect.signature(function).parameters.values()
    groups = {x.name: x.annotation for x in own if dataclasses.is_dataclass(x.annotation)}
    given = given | {name: _called(group, given) for name, group in groups.items()}
    return function(**{each.name: given[each.name] for each in own})


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each argument that is a dataclass, and gather them again."""
    last = [*_flat(ResultOptions), *_flat(ReadOptions)]
    flat = sorted(_flat(command), key=lambda each: each in last)
    gathered: Any = functools.wraps(command)(lambda **given: _called(command, given))
    gathered.__signature__ = inspect.Signature(flat)
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathered
