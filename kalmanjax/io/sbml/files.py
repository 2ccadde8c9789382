"""Open the files of a published model, within limits, and the packages that read them."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.parsers import expat

from ...runtime.extras import from_extra

MOST_BYTES = 20 * 2**20
# libsbml recurses on each level, and makes a level of each term of a sum.
_MOST_DEPTH, _MOST_TERMS = 200, 1000


@contextlib.contextmanager
def about(path: Any) -> Iterator[None]:
    """Puts the file's name in front of what is wrong with it."""
    try:
        yield
    except RecursionError:
        raise ValueError(f"{path}: a formula is nested too deeply, or calls itself") from None
    except ValueError as error:
        said = str(error)
        raise ValueError(said if str(Path(path)) in said else f"{path}: {said}") from None


def checked_file(path: str | os.PathLike[str]) -> Path:
    if "://" in str(path):
        raise ValueError(f"{path} is a web address: download the file, and give its path")
    if not (path := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if path.suffix.lower() in (".gz", ".bz2", ".xz", ".zst", ".zip", ".tar", ".omex"):
        raise ValueError(f"{path} is compressed: unpack it first")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MOST_BYTES // 2**20} MB")
    return path


def document(path: str | os.PathLike[str]) -> Any:
    """The file as libsbml reads it. It must be plain XML, with no entities."""
    libsbml, path, parser = from_extra("petab", "libsbml"), checked_file(path), expat.ParserCreate()
    children = [0]

    def refuse(problem: str) -> None:
        raise ValueError(f"{path}, line {parser.CurrentLineNumber}: {problem}")

    def enter(name: str, _: Any) -> None:
        children[-1] += 1
        children.append(0)
        if len(children) > _MOST_DEPTH:
            refuse(f"elements are nested deeper than the limit of {_MOST_DEPTH}")

    def leave(name: str) -> None:
        if children.pop() > _MOST_TERMS and name.endswith("apply"):
            refuse(f"a formula has more terms than the limit of {_MOST_TERMS}")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = lambda *_: refuse("a DOCTYPE, with its entities, is not read")
    try:
        parser.Parse(path.read_bytes(), True)
    except expat.ExpatError as error:
        raise ValueError(f"{path} is not an SBML file: its XML has {error}") from None
    return libsbml.readSBMLFromFile(str(path))
