"""The output folder that `run` and `refine` share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dask_rom.compression.checkpoint import Checkpoint, open_checkpoint
from dask_rom.errors import StoreError, format_point
from dask_rom.ingestion.launching import check_made_alike
from dask_rom.model.fitting.fit import Tolerance
from dask_rom.model.model import load
from dask_rom.parameters.points import Point
from dask_rom.store.location import Location
from dask_rom.store.ownership import (
    check_replaceable,
    check_same_recipe,
    check_writable,
    kind_of,
    read_root,
)
from dask_rom.store.runs.snapshots import SnapshotStore


@dataclass(frozen=True)
class StudyFolder:
    """Where a study's products go."""

    location: Location

    @property
    def snapshots(self) -> Location:
        """The training runs."""
        return self.location / "snapshots.zarr"

    @property
    def test(self) -> Location:
        """The runs that are never trained on."""
        return self.location / "test.zarr"

    @property
    def checkpoint(self) -> Location:
        """The compressed runs."""
        return self.location / "model.checkpoint"

    @property
    def model(self) -> Location:
        """The model."""
        return self.location / "model.zarr"

    @property
    def report(self) -> Location:
        """The HTML page."""
        return self.location / "report.html"

    @property
    def picture(self) -> Location:
        """A simulation beside its prediction."""
        return self.location / "comparison.png"

    @property
    def is_begun(self) -> bool:
        """Whether an earlier command has worked here."""
        return bool(kind_of(self.snapshots) or kind_of(self.checkpoint))

    def bind(self, recipe: Mapping[str, Any], *, overwrite: bool) -> None:
        """Note the study in the checkpoint, which may outlast the snapshots. May clear it first."""
        with open_checkpoint(self.checkpoint) as saved:
            if overwrite:
                saved.clear()
            saved.bind(dict(recipe))

    def check_model_replaceable(
        self,
        recipe: Mapping[str, Any],
        points: Sequence[Point],
        tol: Tolerance | None,
        *,
        overwrite: bool,
    ) -> None:
        """Raise unless the folder's model, if any, is an earlier stage of the one to be made."""
        has_root = check_writable(self.model, "model")
        if not (has_root or self.is_begun):  # it may have lost its root, and cannot be made again
            check_replaceable(self.model, "model", overwrite=overwrite)
        if overwrite or not has_root:
            return
        if "dask_rom_group" not in read_root(self.model, "model")["attributes"]:
            return
        if bound := Checkpoint(self.checkpoint).recipe():
            check_same_recipe(self.location, bound, recipe)
        if snapshots := SnapshotStore.open_if_begun(self.snapshots):
            check_made_alike(snapshots, recipe)
        earlier = load(self.model)
        if not self.is_begun:
            difference = "was not made in this folder"
        elif earlier.tol != tol and not (earlier.tol and tol == "auto"):
            was, now = (f"tol {t}" if t else "the paper's method" for t in (earlier.tol, tol))
            difference = f"was made with {was}, not {now}"
        elif extra := [point for point in earlier.points if point not in points]:
            difference = f"has runs that the sweep lacks, such as {format_point(extra[0])}"
        else:
            return
        raise StoreError(
            f"{self.model} exists, and {difference}. Move it away to keep the snapshots, or start "
            "afresh with --overwrite (overwrite=True)."
        )
