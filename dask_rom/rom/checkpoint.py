"""Compressed runs kept on disk, so that a later fit need not read their snapshots."""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rom.cluster.workers import check_workers
from dask_rom.errors import StoreError
from dask_rom.rom.layout import FieldLayout
from dask_rom.rom.level_one import Part
from dask_rom.store.location import Location
from dask_rom.store.ownership import (
    PRIVATE,
    check_same_recipe,
    claim,
    format_attributes,
    read_json,
    read_root,
    write_attributes,
)
from dask_rom.tensor.pieces import Piece


@dataclass(frozen=True)
class Checkpoint:
    """A folder with one ``.npz`` file per run and field, named for all that decides its content."""

    location: Location

    def names(self) -> set[str]:
        """Return the names of the saved runs."""
        return set((self.location / PRIVATE / "compressed").names())

    def clear(self) -> None:
        """Forget every run."""
        (self.location / PRIVATE / "compressed").remove(recursive=True)
        (self.location / PRIVATE / "recipe").remove()

    def bind(self, recipe: Mapping[str, Any]) -> None:
        """Note what makes the runs, where no snapshot store does, and refuse a change to it."""
        note = self.location / PRIVATE / "recipe"
        check_same_recipe(self.location, read_json(note) or recipe, recipe)
        note.write(json.dumps(recipe).encode())

    def save(self, parts: list[Part], names: Sequence[str]) -> list[Part]:
        """Save compressed runs, and pass them on."""
        for part, name in zip(parts, names, strict=True):
            piece, buffer = part.piece, io.BytesIO()
            arrays = {
                "core": piece.core,
                "scalars": np.array([piece.norm, piece.error, piece.exponent]),
            }
            for mode, (factor, weights) in enumerate(
                zip(piece.factors, piece.weights, strict=True)
            ):
                arrays |= {f"factor_{mode}": factor, f"weights_{mode}": weights}
            if part.mask is not None:
                arrays["mask"] = part.mask
            np.savez(buffer, **arrays)  # type: ignore[arg-type]
            self._file(name).write(buffer.getvalue())
        return parts

    def load(self, runs: Sequence[int], names: Sequence[str], *_after: object) -> list[Part]:
        """Load compressed runs. As a task it waits for `_after`, so it is not run too early."""
        return [self._load(run, self._file(name)) for run, name in zip(runs, names, strict=True)]

    def _file(self, name: str) -> Location:
        return self.location / PRIVATE / "compressed" / name

    @staticmethod
    def _load(run: int, file: Location) -> Part:
        data = file.read() or b""
        try:
            with np.lib.npyio.NpzFile(io.BytesIO(data)) as saved:  # zip checks a CRC per array
                core, (norm, error, exponent) = saved["core"], saved["scalars"]
                factors = tuple(saved[f"factor_{mode}"] for mode in range(core.ndim))
                weights = tuple(saved[f"weights_{mode}"] for mode in range(core.ndim))
                mask = saved.get("mask")
        except (zipfile.BadZipFile, EOFError, KeyError, NotImplementedError, ValueError):
            file.remove()
            raise StoreError(
                f"The compressed run {file} was damaged, and is now deleted. "
                "Run the same command again to remake it."
            ) from None
        piece = Piece(core, factors, weights, float(norm), float(error), int(exponent))
        return Part(run, (0,) * core.ndim, piece, mask)


def saved_name(run_id: str, field: FieldLayout, tol: float) -> str:
    """Return the file name of a run of a field, compressed for this tolerance and norm."""
    digest = hashlib.sha256(repr((run_id, field.name, field.dims, field.shape, tol)).encode())
    if field.root_weights is not None:
        digest.update(repr(field.root_weights.shape).encode() + field.root_weights.tobytes())
    return f"{digest.hexdigest()[:32]}.npz"


@contextmanager
def open_checkpoint(location: Location, *, is_local: bool = False) -> Iterator[Checkpoint]:
    """Create or continue a checkpoint, having checked that those who will write it can see it."""
    with claim(location, "checkpoint") as held:
        read_root(location, "checkpoint")
        write_attributes(location, format_attributes("checkpoint"))
        location.discard_partial_writes()
        if not is_local:
            check_workers(held.check_visible)
        yield Checkpoint(location)
