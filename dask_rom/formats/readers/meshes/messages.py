"""What we ask of VTK's process, and what it answers."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

#: How much of the mesh is sent with the fields. The cells are often most of a file. With
#: "boundaries", a step has nothing but the nodes of each named boundary, as its coordinates.
Detail = Literal["fields", "nodes", "cells", "boundaries"]
#: The dims of an array, and its values.
Labelled = tuple[tuple[str, ...], np.ndarray]


class MeshError(Exception):
    """A file cannot be read, or holds no whole mesh."""


@dataclass(frozen=True)
class Part:
    """A local file, with the name of its format in `kinds` and the name that an index gives it."""

    path: str
    kind: str
    name: str = ""


@dataclass(frozen=True)
class Question:
    """Asks for one step of a mesh."""

    parts: tuple[Part, ...]
    #: Changes whenever a file does. While it stays, VTK may answer from what it has read.
    version: str
    block: str | None
    step: int
    detail: Detail


@dataclass(frozen=True)
class MeshChecksums:
    """Checksums by which steps are seen to share a mesh, without sending it."""

    nodes: int
    cells: int


@dataclass(frozen=True, eq=False)
class Step:
    """A mesh at one time."""

    fields: dict[str, Labelled]
    #: As `dask_rom.formats.mesh` names them.
    coordinates: dict[str, Labelled]
    checksums: MeshChecksums
    #: The times of all the file's steps, if it tells them.
    times: tuple[float, ...] = ()
    attrs: dict[str, float | str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    #: The names of each field's components, where the file tells them.
    components: dict[str, tuple[str, ...]] = field(default_factory=dict)
    #: The fields that belong to no node or cell.
    off_mesh: frozenset[str] = frozenset()
    #: What is in the file and is not read. Each reason completes the sentence "It ...".
    unread: dict[str, str] = field(default_factory=dict)
    #: Of fields and coordinates, in the format's own spelling.
    units: dict[str, str] = field(default_factory=dict)
