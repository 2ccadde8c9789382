"""Find a problem's files and check their limits, before PEtab's own library sees any."""

import contextlib
import logging
import logging.handlers
import math
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ...runtime.extras import from_extra
from ..sbml.files import about, checked_file

_MOST_ROWS, _LONGEST_FORMULA = 100_000, 20_000


def staged(path: Path, folder: Path) -> tuple[dict[str, Any], list[Path]]:
    """A configuration whose tables are clean copies in `folder`; and the model, then the others."""
    yaml, path = from_extra("petab", "yaml"), checked_file(path)
    with in_its_own_words():
        config = yaml.load(path.read_bytes(), _plain_loader(yaml))
        if not isinstance(config, dict) or "format_version" not in config:
            raise ValueError("it is not a PEtab problem: it has no format_version")
        from_extra("petab", "petab.v1.yaml").validate_yaml_syntax(config)
    for name, extension in (config.pop("extensions", None) or {}).items():
        if extension.get("required", True):
            raise ValueError(f"the PEtab extension {name!r} is not supported")
    files: list[Path] = []

    def copy(name: str) -> str:
        files.append(source := checked_file(name if "://" in name else path.parent / name))
        target = folder / f"{len(files)}-{source.name}"
        target.write_bytes(source.read_bytes() if len(files) == 1 else _clean_table(source))
        return target.name

    parts = config["problems"] if is_first_version(config) else [config]
    if is_first_version(config):
        models = [{"location": x} for part in parts for x in part.get("sbml_files", ())]
    else:
        models = list(config["model_files"].values())
    if len(models) != 1 or len(parts) != 1:
        raise ValueError(f"a problem needs exactly one model, but this has {len(models)}")
    if (language := models[0].get("language", "sbml")) != "sbml":
        raise ValueError(f"a model in the language {language!r} is not supported: use SBML")
    models[0]["location"] = copy(models[0]["location"])
    parts[0].pop("visualization_files", None)
    for key in ("measurement", "observable", "condition", "experiment", "mapping", "parameter"):
        if f"{key}_files" in parts[0]:
            parts[0][f"{key}_files"] = list(map(copy, parts[0][f"{key}_files"]))
    if is_first_version(config):
        names, parts[0]["sbml_files"] = config["parameter_file"], [models[0]["location"]]
        copies = [folder / copy(x) for x in ([names] if isinstance(names, str) else names)]
        # The format allows several, but the library reads one.
        whole = pd.concat(pd.read_csv(x, sep="\t", dtype=str, na_filter=False) for x in copies)
        config["parameter_file"] = "parameters.tsv"
        whole.to_csv(folder / "parameters.tsv", sep="\t", index=False)
    return config, [*files, path]


def is_first_version(config: dict[str, Any]) -> bool:
    return str(config["format_version"]).startswith("1")


def _plain_loader(yaml: Any) -> Any:
    class Loader(yaml.SafeLoader):
        def compose_node(self, *place: Any) -> Any:
            if self.check_event(yaml.AliasEvent):  # A few can stand for an endless document.
                raise ValueError("YAML aliases are not read: write the entry out")
            return super().compose_node(*place)

    return Loader


def _clean_table(path: Path) -> bytes:
    """Without the empty rows that a spreadsheet leaves."""
    with about(path), in_its_own_words():
        if not path.read_bytes().strip():
            return b""
        cells = pd.read_csv(path, sep="\t", dtype=str, na_filter=False, nrows=_MOST_ROWS + 1)
        if len(cells) > _MOST_ROWS:
            raise ValueError(f"it has more rows than the limit of {_MOST_ROWS:,}")
        for cell in set(cells.filter(regex="Formula|Parameters|Value").to_numpy().flat):
            if len(cell) > _LONGEST_FORMULA:
                raise ValueError(f"a formula is longer than {_LONGEST_FORMULA:,} characters")
            for text in cell.split(";") if re.search(r"\^|(pow|exp|sinh|cosh)\s*\(", cell) else ():
                _check_constants(
                    from_extra("petab", "petab.v1.math").sympify_petab(text, evaluate=False)
                )
        is_empty = cells == ""
        is_stray = cells.columns.str.startswith("Unnamed: ") & is_empty.all()
        return cells.loc[~is_empty.all(axis=1), ~is_stray].to_csv(sep="\t", index=False).encode()


def _check_constants(tree: Any) -> None:
    """sympy works constants out with any number of digits, which for `9^9^9^9` never ends."""
    for operand in tree.args:
        _check_constants(operand)
    if tree.args and getattr(tree, "is_number", False) and abs(complex(tree)) == math.inf:
        raise ValueError("a constant in a formula is too large to compute")


@contextlib.contextmanager
def in_its_own_words() -> Iterator[None]:
    """Whatever the library raises, or logs as an error, becomes one `ValueError`."""
    log, errors = logging.getLogger("petab"), logging.handlers.BufferingHandler(sys.maxsize)
    errors.setLevel(logging.ERROR)
    log.addHandler(errors)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (ImportError, OSError, RecursionError):
        raise
    except Exception as error:
        said = [x.getMessage() for x in errors.buffer if x.getMessage() != "Not OK"]
        own = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError("\n".join(said) or getattr(error, "message", own)) from None
    finally:
        log.removeHandler(errors)
