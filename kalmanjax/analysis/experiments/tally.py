"""What is kept of any set of runs, in a form that merges and can be stored."""

import io
import zipfile
from collections.abc import Iterable

import numpy as np

Arrays = dict[str, np.ndarray]
# Arrays are named "kind/method/score", and have the method's variants on their first axis.
EACH_RUN, COUNT, MEAN, SCATTER = "each", "count", "mean", "scatter"


class Tally:
    """The overall scores of each run, and moments of the scores by state and over time.

    A run is added whole or not at all, wherever Ctrl-C falls.
    """

    def __init__(self, parts: Iterable[Arrays] = ()) -> None:
        self._kept: tuple[tuple | None, Arrays, int] = (None, {}, 0)
        for part in parts:
            self.add(part)

    def __len__(self) -> int:
        return self._kept[2]

    def add(self, part: Arrays) -> None:
        """Take in other runs, in the form that `arrays` gives."""
        if not part:
            return
        earlier, moments, runs = self._kept
        each = {name: x for name, x in part.items() if name.startswith(EACH_RUN)}
        rest = {name: x for name, x in part.items() if name not in each}
        self._kept = (each, earlier), merged(moments, rest), runs + len(indices(part))

    def arrays(self) -> Arrays:
        """Everything, with the runs in order."""
        link, moments, _ = self._kept
        parts = []
        while link is not None:
            part, link = link
            parts.append(part)
        if not parts:
            return {}
        order = np.argsort(np.concatenate([indices(part) for part in parts]))
        return moments | {
            name: np.concatenate([part[name] for part in parts], axis=-1)[..., order]
            for name in parts[0]
        }


def indices(part: Arrays) -> np.ndarray:
    """The numbers of the runs in `part`."""
    return part.get(f"{EACH_RUN}/run", np.zeros(0, int))


def merged(first: Arrays, second: Arrays) -> Arrays:
    """Pool counts, means and sums of squared deviations, by Chan's formula."""
    if not first:
        return second
    result = {}
    for name in first:
        kind, _, rest = name.partition("/")
        if kind != COUNT:
            continue
        mean, scatter = f"{MEAN}/{rest}", f"{SCATTER}/{rest}"
        result[name] = first[name] + second[name]
        share = second[name] / np.maximum(result[name], 1)
        with np.errstate(all="ignore"):
            between = (second[mean] - first[mean]) ** 2 * first[name] * share
            result[mean] = first[mean] * (1 - share) + second[mean] * share
            result[scatter] = first[scatter] + second[scatter] + between
    return result


def to_bytes(arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    # np.savez can refuse pickles only from NumPy 2.2.
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def from_bytes(content: bytes) -> Arrays:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)
