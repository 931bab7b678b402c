"""What the rest of an `ingest` call means for the way in which one file is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from dask_rom.formats.readers.contents import FileArray
from dask_rom.store.runs.snapshots import SnapshotStore


@dataclass(frozen=True)
class Begun:
    """The names in a store that is being continued.

    A store keeps the form in which it was begun, even if more can be told from its files now.
    """

    #: Each field's dims, other than run and time.
    space: Mapping[str, tuple[str, ...]]
    #: Of the coordinates, the parameters included.
    names: frozenset[str]

    @classmethod
    def of(cls, store: SnapshotStore | None) -> "Begun | None":
        """Describe a store, if there is one."""
        if store is None:
            return None
        space = {name: _space(array.spec.dims) for name, array in store.fields.items()}
        return cls(space, frozenset(map(str, store.coordinates.variables)))

    def holds(self, fields: Mapping[str, FileArray]) -> bool:
        """Return whether these are the store's fields. A complex one is there as two."""
        wanted = {}
        for name, array in fields.items():
            for part in (name,) if name in self.space else (f"{name}_real", f"{name}_imag"):
                wanted[part] = _space(array.dims or ())
        return wanted == self.space


@dataclass(frozen=True)
class Context:
    """The other arguments of the call, and the store that it continues."""

    #: The sources, the store and any options for parameters, as words of a command.
    words: tuple[str, ...] = ()
    #: The number of rows in the table, if a single file must hold that many runs.
    runs: int | None = None
    #: The parameters' units, from the table's header.
    units: Mapping[str, str] = field(default_factory=dict)
    #: The selectors of the coordinates that the user gives, by name; empty for an array.
    coords: Mapping[str, str] = field(default_factory=dict)
    attributes: tuple[str, ...] = ()
    begun: Begun | None = None


def _space(dims: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dim for dim in dims if dim not in ("run", "time"))
