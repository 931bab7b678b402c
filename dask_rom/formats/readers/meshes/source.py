"""A mesh source as arrays, which are read a time step at a time."""

from contextlib import ExitStack

from dask_rom.errors import InputError
from dask_rom.formats.readers.meshes import messages
from dask_rom.formats.readers.meshes.copies import local_path
from dask_rom.formats.readers.meshes.kinds import kind_by_name
from dask_rom.formats.readers.meshes.members import SERIES_SUFFIXES, Listed, members_of, read_index
from dask_rom.formats.readers.meshes.messages import Detail, Part, Question, Step
from dask_rom.formats.readers.meshes.process import ask_vtk
from dask_rom.formats.readers.meshes.stamps import stamp_in
from dask_rom.store.location import Location


class MeshSource:
    """A file with all that it refers to; or an index, whose files of one time are one mesh."""

    def __init__(self, location: Location, block: str | None, stack: ExitStack) -> None:
        self.location, self._block = location, block
        is_index = location.suffix in SERIES_SUFFIXES
        entries = read_index(location) if is_index else [Listed(None, location)]
        by_time: dict[float | None, list[Listed]] = {}
        for entry in sorted(entries, key=lambda entry: entry.time or 0):
            by_time.setdefault(entry.time, []).append(entry)
        self._groups = list(by_time.values())
        self._listed_times = tuple(time for time in by_time if time is not None)
        self._copies = stack.enter_context(ExitStack())
        self._open: tuple[int, tuple[Part, ...], str] | None = None

    def members(self) -> list[Location]:
        """Return the other files and folders that the source consists of."""
        files = [entry.location for group in self._groups for entry in group]
        found = [item for file in files for item in (file, *members_of(file, kind_of_mesh(file)))]
        return [item for item in found if item != self.location]

    def read(self, step: int, detail: Detail) -> Step:
        """Return a step."""
        group, inner = (step, 0) if len(self._groups) > 1 else (0, step)
        parts, version = self._local(group)
        try:
            return ask_vtk(Question(parts, version, self._block, inner, detail))
        except messages.MeshError as error:
            reason = str(error).rstrip(".")
            raise InputError(f"Cannot read {self._groups[group][0].location}: {reason}.") from None

    def times(self, step: Step) -> tuple[float, ...]:
        """Return the source's times, given any of its steps."""
        if self._listed_times and (len(self._groups) > 1 or len(step.times) < 2):
            return self._listed_times
        stamp = stamp_in(step.attrs)
        return step.times if len(step.times) > 1 or stamp is None else (stamp,)

    def _local(self, group: int) -> tuple[tuple[Part, ...], str]:
        if self._open is None or self._open[0] != group:
            self._copies.close()
            parts, versions = [], []
            for entry in self._groups[group]:
                file, kind = entry.location, kind_of_mesh(entry.location)
                if not file.exists():
                    raise InputError(f"There is no file {file}.")
                members = members_of(file, kind)
                versions += [item.version() for item in (file, *members)]
                path = local_path(file, kind, members, self._copies)
                if kind == "fluent_hdf5":
                    path = f"{path[: -len('.cas.h5')]}.cas.h5"
                parts.append(Part(path, kind, entry.name))
            # A copy's path is new each time, and so stands for its version.
            version = str(hash(tuple(versions))) if self.location.is_local else parts[0].path
            self._open = (group, tuple(parts), version)
        return self._open[1:]


def kind_of_mesh(location: Location) -> str:
    """Return the format of a mesh, as `KINDS` names it."""
    if kind := kind_by_name(location.name):
        return kind
    if {"system", "constant"} & set(location.names()):
        return "foam"
    raise InputError(f"{location} is not a mesh that VTK reads.")
