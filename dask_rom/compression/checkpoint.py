"""Compressed runs kept on disk, so that a later fit need not read their snapshots.

A run is ``_dask_rom/compressed/<digest>``, named for the data, the field, the norm and the
tolerance, with its tiles in ``_dask_rom/tiles/<digest>/``. Their checksums include those names.
A large model that is not yet saved lives in ``_dask_rom/scratch/``.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rom.cluster.workers import check_workers
from dask_rom.compression.per_run import RunRegion
from dask_rom.compression.tiles.hapod import HapodNode
from dask_rom.compression.tiles.row_space import Rows
from dask_rom.compression.tiles.tile_files import TileFile
from dask_rom.compression.tiles.tiled_runs import TiledRun
from dask_rom.errors import DamageError, StoreError
from dask_rom.store.bundles import read_bundle, write_bundle
from dask_rom.store.documents import read_json
from dask_rom.store.location import Location
from dask_rom.store.ownership import PRIVATE, claim, format_attributes, read_root, write_attributes
from dask_rom.tensor.pieces import CompressedTensor


@dataclass(frozen=True)
class Checkpoint:
    """A folder with a bundle per run and field; and a folder of tiles for a run that has them."""

    location: Location

    @property
    def scratch(self) -> Location:
        """Where fits make their scratch folders."""
        return self.location / PRIVATE / "scratch"

    def tiles_of(self, name: str) -> Location:
        """Return the folder for a run's tiles."""
        return self.location / PRIVATE / "tiles" / name

    def names(self) -> set[str]:
        """Return the names of the saved runs."""
        return set((self.location / PRIVATE / "compressed").names())

    def clear(self) -> None:
        """Forget every run."""
        for folder in ("compressed", "tiles"):
            (self.location / PRIVATE / folder).remove(recursive=True)
            (self.location / PRIVATE / folder).make_folder()
        (self.location / PRIVATE / "recipe").remove()

    def forget(self, names: Sequence[str]) -> None:
        """Forget these runs, as far as they can be deleted now."""
        with suppress(StoreError):
            for name in self.names().intersection(names):
                self._file(name).remove()
            for name in set((self.location / PRIVATE / "tiles").names()).intersection(names):
                self.tiles_of(name).discard()

    def recipe(self) -> dict[str, Any] | None:
        """Return what was noted of the study that made the runs."""
        return read_json(self.location / PRIVATE / "recipe")

    def bind(self, recipe: Mapping[str, Any]) -> None:
        """Note what makes the runs, so that the folder's model is not taken for another study's."""
        (self.location / PRIVATE / "recipe").write(json.dumps(recipe).encode())

    def save(self, part: RunRegion, name: str) -> None:
        """Save a compressed run."""
        piece = part.piece
        arrays = {
            "core": piece.core,
            "scalars": np.array([piece.norm, piece.error, piece.exponent]),
        }
        for mode, (factor, weights) in enumerate(
            zip(piece.factors, piece.singular_values, strict=True)
        ):
            arrays |= {f"factor_{mode}": factor, f"weights_{mode}": weights}
        if part.mask is not None:
            arrays["mask"] = part.mask
        write_bundle(self._file(name), arrays)

    def load(self, runs: Sequence[int], names: Sequence[str], *_after: object) -> list[RunRegion]:
        """Load compressed runs. As a task it waits for `_after`, so it is not run too early."""
        return [self._load(run, name) for run, name in zip(runs, names, strict=True)]

    def complete(
        self, made: list[RunRegion], runs: Sequence[int], names: Sequence[str]
    ) -> list[RunRegion]:
        """Save those of `runs` that were just `made`, load the others, and return them all."""
        fresh, parts = {part.run: part for part in made}, []
        for run, name in zip(runs, names, strict=True):
            if run in fresh:
                self.save(fresh[run], name)
            parts.append(fresh[run] if run in fresh else self._load(run, name))
        return parts

    def save_tiled(self, run: TiledRun, name: str) -> TiledRun:
        """Save a run whose tiles are in `tiles_of(name)`, and pass it on."""
        node = run.node
        strips = [node.strips[strip] for strip in range(len(node.strips))]
        arrays = {
            "scalars": np.array([node.height, node.norm, node.exponent, node.slack, node.lost]),
            "scales": np.array([rows.scale for rows in strips]),
            "sheets": np.array([[rows.file.dtype, rows.file.stamp] for rows in strips]),
            "mask": np.frombuffer(run.packed_mask, np.uint8),
        }
        write_bundle(
            self._file(name), arrays if node.left is None else arrays | {"left": node.left}
        )
        return run

    def load_tiled(self, run: int, name: str) -> TiledRun:
        """Load a run, whose tiles stay where they are."""
        saved, folder = self._read(name), self.tiles_of(name)
        height, norm, exponent, slack, lost = saved["scalars"].tolist()
        strips = {
            strip: Rows(
                TileFile(folder / str(strip), int(height), *file), float(saved["scales"][strip])
            )
            for strip, file in enumerate(saved["sheets"].tolist())
        }
        node = HapodNode(strips, saved.get("left"), norm, int(exponent), slack, lost)
        return TiledRun(run, node, saved["mask"].tobytes())

    def forget_damaged(self, error: DamageError) -> StoreError:
        """Forget the run that a damaged file belongs to, if any; and return the error to raise."""
        return self._forget(error.subject) if error.subject in self.names() else error

    def _forget(self, name: str) -> StoreError:
        self._file(name).remove()
        return StoreError(
            f"The compressed run {self._file(name)} was damaged, and is now deleted. "
            "Run the same command again to remake it."
        )

    def _file(self, name: str) -> Location:
        return self.location / f"{PRIVATE}/compressed/{name}"

    def _read(self, name: str) -> dict[str, np.ndarray]:
        try:
            return read_bundle(self._file(name))
        except DamageError:
            raise self._forget(name) from None

    def _load(self, run: int, name: str) -> RunRegion:
        saved = self._read(name)
        core, (norm, error, exponent) = saved["core"], saved["scalars"].tolist()
        factors = tuple(saved[f"factor_{mode}"] for mode in range(core.ndim))
        weights = tuple(saved[f"weights_{mode}"] for mode in range(core.ndim))
        piece = CompressedTensor(core, factors, weights, norm, error, int(exponent))
        return RunRegion(run, (0,) * core.ndim, piece, saved.get("mask"))


@contextmanager
def open_checkpoint(location: Location, *, is_local: bool = False) -> Iterator[Checkpoint]:
    """Create or continue a checkpoint, having checked that those who will write it can see it."""
    with claim(location, "checkpoint") as held:
        read_root(location, "checkpoint")
        write_attributes(location, format_attributes("checkpoint"))
        location.discard_partial_writes()
        # Before anyone looks for them: a network file system remembers what it did not find.
        for folder in ("compressed", "tiles", "scratch"):
            (location / PRIVATE / folder).make_folder()
        if not is_local:
            check_workers(held.check_visible)
        yield Checkpoint(location)
