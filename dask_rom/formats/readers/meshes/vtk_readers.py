"""VTK's reader for each format, set to read every field as it was saved. Runs in VTK's process."""

from importlib import import_module
from pathlib import Path
from typing import Any

from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

from dask_rom.formats.readers.meshes.blocks import leaves_of
from dask_rom.formats.readers.meshes.kinds import KINDS, exodus_pieces, foam_times, is_processor
from dask_rom.formats.readers.meshes.messages import Part, Unreadable
from dask_rom.formats.readers.meshes.tecplot import check_tecplot

#: More than the blank lines that end a file.
_TAIL_BYTES = 1024
_LEGACY_ATTRIBUTES = ("Scalars", "ColorScalars", "Vectors", "Normals", "Tensors", "TCoords")


class OpenFile:
    """A file that is read a step at a time."""

    def __init__(self, part: Part, block: str | None) -> None:
        module, _, name = KINDS[part.kind].reader.partition(".")
        self._reader = getattr(import_module(f"vtkmodules.{module}"), name)()
        self.notes: list[str] = []
        self.output: Any = None
        #: Of an OpenFOAM case, or of each of its processors: the folder of each time.
        self._foam_folders: list[dict[float, Path]] = []
        path = Path(part.path)
        if part.kind == "tecplot":
            check_tecplot(path)
        if part.kind == "fluent":
            _check_sections_closed(path)
            _check_sections_closed(path.with_suffix(".dat"))
        if part.kind == "foam":
            self._open_foam(path, block)
        elif part.kind == "exodus":
            self._open_exodus(path, block)
        elif part.kind == "ensight":
            self._reader.SetCaseFileName(part.path)
            self._reader.ReadAllVariablesOn()
        else:
            self._reader.SetFileName(part.path)
        if part.kind == "vtk":
            for attribute in (*_LEGACY_ATTRIBUTES, "Fields"):
                getattr(self._reader, f"ReadAll{attribute}On")()
        self._reader.UpdateInformation()
        if part.kind == "cgns":
            self._reader.EnableAllBases()
            self._reader.EnableAllPointArrays()
            self._reader.EnableAllCellArrays()
            self._reader.SetLoadBndPatch(block is not None)
            self._reader.UpdateInformation()
        information = self._reader.GetOutputInformation(0)
        self.times = tuple(information.Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) or ())

    def read(self, step: int) -> Any:
        """Return VTK's data object for a step."""
        if step >= max(1, len(self.times)):
            raise Unreadable(f"it has no step {step} any more")
        if len(self.times) > 1:
            self._reader.UpdateTimeStep(self.times[step])
        else:
            self._reader.Update()
        self.output = self._reader.GetOutputDataObject(0)
        if self._foam_folders and self.times:
            self._drop_stale_fields(self.times[step])
        return self.output

    def _drop_stale_fields(self, time: float) -> None:
        """Remove the fields that a time folder lacks. VTK leaves an earlier step's in place."""
        folders = [by_time[time] for by_time in self._foam_folders if time in by_time]
        saved = [{file.name.removesuffix(".gz") for file in one.iterdir()} for one in folders]
        names = set.intersection(*saved) if saved else set()
        for leaf in leaves_of(self.output, ()):
            if not any(name.startswith("lagrangian") for name in leaf.path):
                for data in (leaf.mesh.GetPointData(), leaf.mesh.GetCellData()):
                    held = {data.GetArrayName(i) for i in range(data.GetNumberOfArrays())}
                    for name in held - names:
                        data.RemoveArray(name)

    def _open_foam(self, path: Path, block: str | None) -> None:
        # VTK takes only the folder from the name, so a case needs no .foam file.
        case = path if path.is_dir() else path.parent
        whole, decomposed = foam_times(case), foam_times(case / "processor0")
        is_decomposed = bool(decomposed.keys() - whole.keys())
        processors = [path for path in case.glob("processor*") if is_processor(path.name)]
        self._foam_folders = list(map(foam_times, processors)) if is_decomposed else [whole]
        if is_decomposed and (lost := sorted(whole.keys() - decomposed.keys())):
            self.notes.append(
                f"An OpenFOAM case is read from its processor folders, which lack {len(lost)} of "
                f"its times, from {lost[0]:g} to {lost[-1]:g}. Run reconstructPar to have them all."
            )
        reader = self._reader
        reader.SetFileName(str(case / "case.foam"))
        reader.SetCaseType(reader.DECOMPOSED_CASE if is_decomposed else reader.RECONSTRUCTED_CASE)
        reader.CreateCellToPointOff()  # interpolated copies are not the solver's values
        reader.SkipZeroTimeOff()
        reader.UpdateInformation()
        reader.EnableAllCellArrays()
        reader.EnableAllPointArrays()
        if block not in (None, "internalMesh"):
            reader.EnableAllPatchArrays()
            reader.EnableAllLagrangianArrays()
            for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
                if name.startswith("group/"):  # it would repeat its patches
                    reader.SetPatchArrayStatus(name, 0)

    def _open_exodus(self, path: Path, block: str | None) -> None:
        pieces = exodus_pieces(path.name)
        for name in pieces or [path.name]:
            _check_whole_netcdf(path.with_name(name))
        if pieces:
            self._reader = import_module("vtkmodules.vtkIOIOSS").vtkIOSSReader()
            self._reader.ScanForRelatedFilesOff()
            for name in pieces:
                self._reader.AddFileName(str(path.with_name(name)))
            self._reader.ApplyDisplacementsOff()
            self._reader.ReadIdsOff()
            return
        reader = self._reader
        reader.SetFileName(str(path))
        reader.ApplyDisplacementsOff()  # they stay a field, on a mesh that then does not move
        reader.GenerateObjectIdCellArrayOff()
        reader.UpdateInformation()
        for results in (reader.NODAL, reader.ELEM_BLOCK):
            reader.SetAllArrayStatus(results, 1)
        if block is not None:
            for sets in (reader.SIDE_SET, reader.NODE_SET):
                for number in range(reader.GetNumberOfObjects(sets)):
                    reader.SetObjectStatus(sets, number, 1)


def _check_sections_closed(path: Path) -> None:
    """Raise if a Fluent file stops within a section, which VTK does not notice."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        if not file.read().rstrip().endswith(b")"):
            raise Unreadable(f"{path.name} is cut short")


def _check_whole_netcdf(path: Path) -> None:
    """Raise if a classic NetCDF file is cut short. Its own library would read zeros."""
    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    from scipy.io import netcdf_file  # slow to import

    try:
        netcdf_file(path, mmap=True).close()
    except (IndexError, TypeError, ValueError):
        raise Unreadable("it is cut short or damaged") from None
