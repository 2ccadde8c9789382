"""Where tables and pictures go."""

import io
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..io.write import write_csv
from ..model import Product
from ..runtime.atomic import atomic_write
from .messages import printable, say
from .options import ResultOptions

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_NOT_CSV = (".xlsx", ".xls", ".ods", ".json", ".parquet", ".npz", ".tsv", ".gz", ".py", *_PICTURES)
_MOST_ROWS = 40


def check_targets(results: ResultOptions, *sources: Any, saves_fit: bool = False) -> None:
    """Refuse, before any long work, a file that cannot be written or must not be replaced."""
    out, plot = results.out, results.plot
    if plot is not None and plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot needs a name that ends in {', '.join(_PICTURES)}, but got {plot}")
    if out is not None and out.suffix.lower() in _NOT_CSV and not (saves_fit and is_json(out)):
        raise ValueError(f"--out writes CSV, so name the file {out.with_suffix('.csv')}")
    for flag, target in (("--out", out), ("--plot", plot)):
        if target is None or str(target) == "-":
            continue
        target = target.expanduser()
        if target.is_dir():
            raise ValueError(f"{flag} needs the name of a file, but {target} is a folder")
        if not target.parent.is_dir():
            raise ValueError(f"{flag} {target}: there is no folder {target.parent}")
        read = [Path(source).expanduser() for source in sources if source is not None]
        if target.is_file() and any(each.exists() and each.samefile(target) for each in read):
            raise ValueError(f"{flag} would replace {target}, which is read: choose another name")


def is_json(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".json"


def stacked(tables: Mapping[Any, pd.DataFrame], column: str | None) -> pd.DataFrame:
    """The series' tables as one, with their labels in front."""
    return tables[None] if column is None else pd.concat(tables, names=[column])


def write_table(table: pd.DataFrame, out: Path | None, text: str | None = None) -> None:
    """Write CSV to a file or a pipe. A terminal gets `text`, or else the table laid out."""
    if out is not None and str(out) != "-":
        write_csv(table, out, index=True)
        say(f"Wrote {out}" if text is None else f"{text}\nWrote {out}")
    elif out is not None or not sys.stdout.isatty():
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        write_csv(table, sys.stdout, index=True)
        sys.stdout.flush()
        if text is not None:
            say(text)
    elif text is not None:
        print(printable(text))
    else:
        _show(table.reset_index(allow_duplicates=True))


def _show(table: pd.DataFrame) -> None:
    def cell(value: Any) -> Text:
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        return Text(printable(text.removesuffix(" 00:00:00")))

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, kind in table.dtypes.items():
        grid.add_column(
            cell(name), justify="right" if kind.kind in "fiu" else "left", overflow="fold"
        )
    half = _MOST_ROWS // 2
    shown = table if len(table) <= _MOST_ROWS else pd.concat([table[:half], table[-half:]])
    # The times keep every digit: epoch seconds would all look alike.
    for position, (first, *rest) in enumerate(shown.itertuples(index=False)):
        if position == half and len(shown) < len(table):
            grid.add_row("...")
        grid.add_row(cell(f"{first:.13g}" if isinstance(first, float) else first), *map(cell, rest))
    console = Console()
    if table.select_dtypes("number").shape[1] * 11 > console.width:
        # A wrapped line is better than a number that is cut in two.
        console.width = 24 * table.shape[1]
    console.print(grid)
    if len(shown) < len(table):
        say(f"These are {len(shown)} of {len(table)} rows. --out FILE or a pipe gets them all.")


def save_figure(figure: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    with atomic_write(path, binary=True) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    plt.close(figure)
    say(f"Wrote {os.fspath(path)}")


def panel_count(path: Path | None, space: Product) -> int:
    """How many panels a plot gives this space, in which a rotation has three for four entries."""
    if path is None:
        return 0
    from ..plot import canvas, rotations

    return len(canvas.chosen(None, rotations.shown_names(space)))


def draw_series(
    path: Path | None, labels: list[Any], panels: int, draw: Callable[[Any, Any], Any]
) -> None:
    """Save `draw(label, axes)` for one series, or for several side by side."""
    if path is None:
        return
    from ..plot import canvas, grid

    if labels == [None]:
        figure, axes = canvas.panels(None, panels)
        draw(None, axes)
        return save_figure(figure, path)
    if (count := grid.shown(len(labels), panels)) < len(labels):
        say(f"The picture shows the first {count} of {len(labels)} series.")
    save_figure(grid.grid(labels, panels, lambda i, axes: draw(labels[i], axes)), path)
