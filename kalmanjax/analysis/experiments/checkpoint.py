"""A folder of finished runs, from which a killed experiment goes on."""

import json
import os
import secrets
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ... import tolerances as tol
from ...runtime.atomic import atomic_write
from ...runtime.processes import exchange, rank_and_count
from ...runtime.tracing import warn
from .identity import PORTABLE, SOFTWARE, Identity, differences
from .tally import EACH_RUN, Arrays, Tally, from_bytes, indices, to_bytes

FORMAT, VERSION = "kalmanjax experiment", 2
_MANIFEST, _PARTS = "experiment.json", "runs-*.npz"
_LONGEST_UNSAVED_SECONDS = 30


class Checkpoint:
    """Files are only ever added, each whole, so any number of processes can share the folder."""

    def __init__(self, folder: str | os.PathLike[str], identity: Identity) -> None:
        self.folder, self._identity = Path(folder).expanduser(), identity
        self._stamp = np.array(json.dumps(identity, sort_keys=True))
        self._unsaved, self._started = Tally(), None
        self._saved_at, self._unproven = -np.inf, {}
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self.folder} is a file")
        if (self.folder / _MANIFEST).exists():
            self._check_manifest()
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(self.folder / _MANIFEST) as file:
            json.dump({"format": FORMAT, "version": VERSION, "identity": identity}, file, indent=1)

    def _check_manifest(self) -> None:
        path = self.folder / _MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
            kind, identity = (manifest["format"], manifest["version"]), dict(manifest["identity"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is not a checkpoint's: choose another folder") from None
        if kind[0] != FORMAT or kind[1] not in range(1, VERSION + 1):
            raise ValueError(
                f"the checkpoint in {self.folder} has format {kind}, but this kalmanjax reads "
                f"up to {(FORMAT, VERSION)}: upgrade it, or choose another folder"
            )
        self._refuse_other(identity)

    def _refuse_other(self, identity: Identity) -> None:
        changed = differences(identity, self._identity)
        self._refuse([name for name in changed if name in PORTABLE or SOFTWARE not in changed])

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise ValueError(
                f"the checkpoint in {self.folder} is from a different experiment, which differs "
                f"in: {', '.join(changed)}. Choose another folder, or delete it to start again."
            )

    def confirm(self, run: Callable[[int], Arrays]) -> None:
        """After `load`: `run` one of the runs that other software stored again, and compare."""
        for stamp, part in self._unproven.items():
            statuses = [x for name, x in part.items() if name.endswith("/status")]
            failures = [x.reshape(-1, x.shape[-1]) != 0 for x in statuses]
            place = int(np.argmin(np.vstack(failures).sum(axis=0)))
            if _agree(part, place, run(indices(part)[place])):
                continue
            if differences(json.loads(stamp), self._identity) != [SOFTWARE]:
                self._refuse(["truth, grid, model or methods, since a stored run differs"])
            warn(
                f"the runs in {self.folder} come out otherwise with this version of kalmanjax or "
                "JAX. They are kept: delete the folder to make them all again."
            )

    def load(self) -> tuple[Tally, np.ndarray]:
        """This process's share of the stored runs, and the numbers of all that are stored."""
        rank, names = rank_and_count()[0], sorted(path.name for path in self.folder.glob(_PARTS))
        # Machines may or may not share the folder. A file is read by the first that sees it.
        lists = exchange(json.dumps(names).encode())
        taken = {name for earlier in lists[:rank] for name in json.loads(earlier)}
        found = {name: indices(self._read(name)) for name in names if name not in taken}
        tally, done = Tally(), set()
        for sender, message in enumerate(exchange(to_bytes(found))):
            for name, runs in from_bytes(message).items():
                # Two jobs that used the folder at once have made some runs twice.
                if len(runs) and done.isdisjoint(runs.tolist()):
                    done.update(runs.tolist())
                    if sender == rank:
                        tally.add(self._read(name))
        return tally, np.array(sorted(done), int)

    def _read(self, name: str) -> Arrays:
        try:
            part = from_bytes((self.folder / name).read_bytes())
            identity = json.loads(str(part.pop("identity")))
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
            warn(f"{self.folder / name} is damaged, so its runs are made again")
            return {}
        self._refuse_other(identity)
        if identity != self._identity and len(indices(part)):
            self._unproven.setdefault(json.dumps(identity), part)
        return part

    def add(self, part: Arrays) -> None:
        """Keep these runs. Saves grow rarer as time passes, so that files stay few."""
        self._unsaved.add(part)
        now = time.monotonic()
        self._started = self._started or now
        if now - self._saved_at >= min((now - self._started) / 10, _LONGEST_UNSAVED_SECONDS):
            self.save()

    def save(self) -> None:
        if arrays := self._unsaved.arrays():
            name = _PARTS.replace("*", f"{indices(arrays)[0]:09d}-{secrets.token_hex(4)}")
            with atomic_write(self.folder / name, binary=True) as file:
                file.write(to_bytes(arrays | {"identity": self._stamp}))
        self._unsaved, self._saved_at = Tally(), time.monotonic()


def _agree(stored: Arrays, place: int, again: Arrays) -> bool:
    """Whether the stored run at `place` has the scores of the one run in `again`."""
    names = [name for name in stored | again if name.startswith(EACH_RUN)]
    return all(
        name in stored
        and name in again
        and stored[name].shape[:-1] == again[name].shape[:-1]
        and np.allclose(stored[name][..., place], again[name][..., 0], tol.SAME_RUN(), 0, True)
        for name in names
    )
