"""Fields in text: a row for each node, for each time, or for each node at each time."""

import re
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.cells import AXES
from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.formats.readers.known_layout import KnownLayout, Unreadable, axis_called
from dask_rom.formats.readers.text import foam_logs
from dask_rom.formats.readers.text.columns import Columns, read_columns
from dask_rom.formats.readers.text.comsol import is_comsol, read_comsol, split_settings
from dask_rom.formats.readers.text.delimited import INDEX_COLUMNS, NUMBER, to_number
from dask_rom.headings import Heading, split_headings
from dask_rom.store.location import Location
from dask_rom.text import decode

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
#: The text as bytes, as a string and as NumPy's copy of that, with the numbers beside them.
_COPIES_OF_THE_TEXT = 4
#: ParaView's, Fluent's and others' headings for the positions of nodes.
_POSITION = re.compile(r"points[:_]([012])|(?:coord(?:inate)?s?|pos(?:ition)?)[ _.:-]?([xyz])")
_NODE_NUMBERS = {"node", "nodes", "node id", "node_id", "nodeid", "nodenumber", "node number"}
_NODE_NUMBERS |= {"cell", "cellnumber", "point", "point id", "point_id"}
_STEP_NUMBERS = {"step", "time step", "timestep", "time_step", "iteration", "iter"}
_OTHER_TIMES = {"flow-time", "physical time", "temps", "zeit"}
_TEXT = Unreadable.because("is a column without numbers.")


@dataclass(frozen=True, eq=False)
class _Column:
    heading: Heading
    values: np.ndarray

    @property
    def attrs(self) -> dict[str, str]:
        return {"units": self.heading.unit} if self.heading.unit else {}

    @property
    def is_numbering(self) -> bool:
        """Whether it counts up in whole steps, if perhaps again for each time or run."""
        levels = np.unique(self.values)
        is_counted = np.array_equal(levels, np.round(levels[0]) + np.arange(len(levels)))
        return is_counted and not self.heading.unit and len(levels) >= min(2, len(self.values))


def read_text(location: Location, _stack: ExitStack) -> FileContents:
    """Open a CSV or similar file, whole. Without a header, its one array is called ``data``."""
    data = location.read() or b""
    try:
        text, encoding_is_certain = decode(data, "It")
        contents = _parsed(text, location, encoding_is_certain)
    except InputError as error:
        raise InputError(f"Cannot read {location}: {error}") from None
    share = _COPIES_OF_THE_TEXT * len(data) // max(len(contents.fields), 1)
    arrays = {name: replace(a, resident_bytes=share) for name, a in contents.arrays.items()}
    notes = [f"{location}: {note}" for note in contents.notes]
    return replace(contents, arrays=arrays, notes=notes)


def _parsed(text: str, location: Location, encoding_is_certain: bool) -> KnownLayout:
    is_log, positions = foam_logs.is_foam_log(text), 0
    has_vectors = is_log and foam_logs.has_brackets(text)
    # With a suffix and a heading for each column, probes have always been a matrix called data.
    is_matrix = location.suffix in SUFFIXES and not has_vectors and re.search(r"Time[ \t]+\d", text)
    if is_log and foam_logs.has_probes(text) and not is_matrix:
        name = (
            location.name[: -len(location.suffix)] if location.suffix in SUFFIXES else location.name
        )
        return foam_logs.read_probes(text, name)
    if is_comsol(text):
        columns, positions = read_comsol(text)
    else:
        columns = foam_logs.read_vector_columns(text) if has_vectors else read_columns(text)
    if not encoding_is_certain and not "".join(columns.header or ()).isascii():
        raise InputError("A heading has accents in an unknown code page. Save it as UTF-8.")
    contents = _contents(columns, positions)
    return replace(contents, notes=[*columns.notes, *contents.notes])


def _contents(columns: Columns, positions: int) -> KnownLayout:
    if columns.header is None:
        numeric = [values for values in columns.values if values is not None]
        if len(numeric) < len(columns.values):
            raise InputError("It has a column of text, and no header. Add one.")
        matrix = FileArray.in_memory(np.stack(numeric, axis=1))
        return KnownLayout({"data": matrix}, fields={"data": "data"}, has_groups=False)
    has_settings = any(" @ " in text for text in columns.header)
    headings = split_headings(columns.header)
    numbers, texts = [], {}
    for heading, values in zip(headings, columns.values, strict=True):
        if values is None:
            texts[heading.name] = _TEXT
        else:
            numbers.append(_Column(heading, values))
    roles, others = _roles(numbers, positions)
    notes: list[str] = []
    # NO may be nitric oxide, and an index a refractive one. Such a column can be chosen.
    index = roles.get("index")
    spare = [index] if others and index and not index.is_numbering else []
    others, spare_names = [*others, *spare], [column.heading.name for column in spare]
    if others and "time" in roles and not roles.keys() & {"run", "node"}:
        roles, others, notes = _without_repeated_times(roles, others)
    elif not others and _is_path(roles):
        roles, others = {"time": roles["time"]}, list(_places(roles).values())
    elif not others:  # a grid for --coord, or parameters
        others, roles = numbers, {}
    is_matrix = not texts and all(NUMBER.fullmatch(column.heading.text) for column in others)
    if is_matrix and len(roles) == 1 and all(map(axis_called, roles)):
        return replace(_as_matrix(roles, others), notes=notes)
    fields, coords = (_by_settings if has_settings else _by_rows)(roles, others)
    if "T" in coords and "time" not in coords:
        notes.append("T is taken as a parameter of several runs. If it is the time, call it t.")
    letters = [
        c.heading.name for role, c in roles.items() if role in AXES and len(c.heading.name) == 1
    ]
    if len({letter.isupper() for letter in letters}) > 1:
        notes.append(
            f"{', '.join(letters)} are taken as the coordinates. If one is a field, rename it."
        )
    arrays = fields | texts
    auxiliary = {"data"} - arrays.keys()
    if auxiliary and not has_settings:  # for a file with a row per run, or a column per node
        taken = [c.values for c in others if c.heading.name not in spare_names]
        arrays["data"] = FileArray.in_memory(np.stack(taken, axis=1))
    return KnownLayout(
        arrays,
        xr.Dataset(coords=coords),
        notes=notes,
        has_groups=False,
        fields={name: name for name in fields if name not in spare_names},
        auxiliary=frozenset(auxiliary),
    )


def _is_path(roles: dict[str, _Column]) -> bool:
    """Return whether the rows give a place for each time, as ``t,x,y,z`` does of an orbit."""
    if "time" not in roles or "run" in roles or not _places(roles):
        return False
    steps = np.diff(roles["time"].values)
    return len(steps) > 0 and bool((steps > 0).all())


def _without_repeated_times(
    roles: dict[str, _Column], others: list[_Column]
) -> tuple[dict[str, _Column], list[_Column], list[str]]:
    """Drop the rows that a restart, which wrote on in the same file, has computed again."""
    times = roles["time"].values
    starts = np.flatnonzero(np.diff(times, prepend=np.inf) <= 0)
    # Parts that do not each begin later and then go on are several runs, or rows in no order.
    lengths = np.diff(starts, append=len(times))
    if len(starts) < 2 or lengths.min() < 2 or (np.diff(times[starts]) <= 0).any():
        return roles, others, []
    moves = [np.ptp(column.values[: starts[1]]) for column in _places(roles).values()]
    if moves and not any(moves):  # the parts are nodes, of which some lack times
        return roles, others, []
    kept = times < np.repeat([*times[starts[1:]], np.inf], lengths)
    note = (
        f"Its time goes back to {times[starts[1]]:g}, as at a restart. The later part is taken, "
        f"and {np.sum(~kept)} earlier rows are left out."
    )
    roles = {role: replace(c, values=c.values[kept]) for role, c in roles.items()}
    return roles, [replace(c, values=c.values[kept]) for c in others], [note]


def _as_matrix(roles: dict[str, _Column], others: list[_Column]) -> KnownLayout:
    """Read a row per time under a header of positions, or a row per position under times."""
    [(role, rows)] = roles.items()
    across = "x" if role == "time" else "time"
    coords = {
        role: (role, rows.values, rows.attrs),
        across: (across, [to_number(column.heading.text) for column in others], {}),
    }
    matrix = FileArray.in_memory(np.stack([c.values for c in others], axis=1), (role, across))
    return KnownLayout({"data": matrix}, xr.Dataset(coords=coords), fields={"data": "data"})


def _roles(columns: list[_Column], positions: int) -> tuple[dict[str, _Column], list[_Column]]:
    """Return the columns that say where and when a row is, by role; and the others."""
    roles: dict[str, _Column] = {}
    others = []
    for number, column in enumerate(columns):
        name = column.heading.name
        role = (axis_called(name) or name) if number < positions else _role(name)
        is_field = 0 < positions <= number
        is_field = is_field or (role == "r" and bool({"x", "y"} & roles.keys()))
        if role is None or role in roles or is_field or column.values.dtype.kind == "c":
            others.append(column)
        elif not np.isfinite(column.values).all():
            raise InputError(f"{name} is empty or NaN or infinite in a row, which so has no place.")
        else:
            roles[role] = column
    return roles, others


def _role(name: str) -> str | None:
    plain = name.lower()
    if position := _POSITION.fullmatch(plain):
        return position[2] or "xyz"[int(position[1])]
    if plain in _OTHER_TIMES:
        return "time"
    if plain in _STEP_NUMBERS:
        return "step"
    if plain in _NODE_NUMBERS:
        return "node"
    if plain in INDEX_COLUMNS:
        return "run" if plain in ("run", "case") else "index"
    return None if name == "R" else axis_called(name)


def _places(roles: dict[str, _Column]) -> dict[str, _Column]:
    return {r: c for r, c in roles.items() if r not in ("run", "time", "step", "node", "index")}


def _by_rows(
    roles: dict[str, _Column], others: list[_Column]
) -> tuple[dict[str, FileArray], dict[str, Any]]:
    """Fold the rows into (run, time, node), of which any may be absent."""
    places, clock = _places(roles), roles.get("time", roles.get("step"))
    nodes = [*places.values(), *([roles["node"]] if "node" in roles else [])]
    if not nodes and clock is None:  # the user says what the rows are
        return {c.heading.name: _field(c, c.values, None) for c in others}, {}
    keys = [column.values for column in ([clock] if clock else []) + nodes]
    parameters = _parameters(roles.get("run"), others, keys)
    labels = [roles["run"]] if "run" in roles else parameters
    rows: Any = np.arange(len(keys[0]))
    rows = _grouped(rows, [c.values for c in labels], "runs") if labels else rows[None]
    if clock:
        rows = np.stack([_steps_of(run, clock.values, rows[0]) for run in rows])
    else:
        rows = rows[:, None]
    # A path, such as a particle's, has one row for each time: its positions are fields.
    if clock and rows.shape[2] == 1 and rows.shape[1] > 1:
        moving = [column for column in places.values() if np.ptp(column.values)]
        others, places, nodes = [*moving, *others], {}, []
    if not nodes and rows.shape[2] > 1:
        raise InputError(
            "It has several rows for one time, and no column such as x or node to tell them apart."
        )
    rows = _in_one_order(rows, [column.values for column in nodes])
    is_kept = {"run": bool(labels), "time": bool(clock) and rows.shape[1] > 1, "node": bool(nodes)}
    dims = tuple(dim for dim in is_kept if is_kept[dim])
    index = rows[tuple(slice(None) if kept else 0 for kept in is_kept.values())]
    coords: dict[str, Any] = {
        role: ("node", c.values[rows[0, 0]], c.attrs) for role, c in places.items()
    }
    coords |= {c.heading.name: ("run", c.values[rows[:, 0, 0]], c.attrs) for c in parameters}
    if "node" in roles and not places and nodes:
        coords["node"] = ("node", roles["node"].values[rows[0, 0]], {})
    if "run" in roles:
        coords["run"] = ("run", roles["run"].values[rows[:, 0, 0]], {})
    if clock:
        times = clock.values[rows[0, :, 0]]
        time: Any = ("time", times) if is_kept["time"] else ((), times[0])
        coords["time"] = (*time, clock.attrs)
    fields = [column for column in others if column not in parameters]
    return {c.heading.name: _field(c, c.values[index], dims) for c in fields}, coords


def _parameters(
    run: _Column | None, others: list[_Column], keys: list[np.ndarray]
) -> list[_Column]:
    """Return the columns that hold one value in each run, if the file has several runs."""
    if run is not None:
        blocks = _grouped(np.arange(len(run.values)), [run.values], "runs")
    else:  # runs show as places and times that start over, again and again
        table = np.stack(keys, axis=1)
        periods = np.flatnonzero((table == table[0]).all(axis=1))[1:]
        period = next((n for n in periods if np.array_equal(table[n:], table[:-n])), 0)
        if not period or len(table) % period or period == 1:
            return []
        blocks = np.arange(len(table)).reshape(-1, period)
    fixed = [c for c in others if (c.values[blocks] == c.values[blocks[:, :1]]).all()]
    varying = [column for column in fixed if np.ptp(column.values)]
    if run is None and not varying:
        raise InputError(
            f"Its places or times start over every {blocks.shape[1]} rows. Add a column called "
            "time or run that tells these parts apart."
        )
    return varying if len(fixed) < len(others) else []


def _grouped(rows: np.ndarray, keys: list[np.ndarray], what: str) -> np.ndarray:
    """Return a row of row numbers for each distinct key, in rising order of the keys."""
    table = np.stack([values[rows] for values in keys], axis=1)
    distinct, group, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    if counts.min() < counts.max():
        few, many = (", ".join(f"{x:g}" for x in distinct[i]) for i in counts.argsort()[[0, -1]])
        raise InputError(
            f"Its {what} must have equally many rows, but that at {few} has {counts.min()} and "
            f"that at {many} has {counts.max()}."
        )
    return rows[np.argsort(group.ravel(), kind="stable")].reshape(len(distinct), -1)


def _steps_of(run: np.ndarray, times: np.ndarray, first_run: np.ndarray) -> np.ndarray:
    if not np.array_equal(np.sort(times[run]), np.sort(times[first_run])):
        raise InputError("Its runs have different times. Write a file for each; give --resample.")
    return _grouped(run, [times], "times")


def _in_one_order(rows: np.ndarray, nodes: list[np.ndarray]) -> np.ndarray:
    """List the nodes of every run and time in the order of the first."""
    if all((values[rows] == values[rows[0, 0]]).all() for values in nodes):
        return rows
    order = np.lexsort([values[rows] for values in nodes])
    rows = np.take_along_axis(rows, order, axis=2)[..., np.argsort(order[0, 0])]
    if not all((values[rows] == values[rows[0, 0]]).all() for values in nodes):
        raise InputError(
            "Its nodes differ between times or runs. For runs that each have their own, write a "
            "file for each, and give --morph."
        )
    return rows


def _by_settings(
    roles: dict[str, _Column], others: list[_Column]
) -> tuple[dict[str, FileArray], dict[str, Any]]:
    """Gather columns such as ``T (K) @ t=0.5, k=2`` into (run, time, node)."""
    series: dict[str, dict[tuple[tuple[float, ...], float], np.ndarray]] = {}
    first = next(s for c in others if (s := split_settings(c.heading.text)[1]))
    clock = next((name for name in first if _role(name) == "time"), None)
    names = [name for name in first if name != clock]
    for column in others:
        text, settings = split_settings(column.heading.text)
        if settings.keys() != first.keys():
            raise InputError(f"The heading {column.heading.text!r} must give {', '.join(first)}.")
        if differing := [name for name in first if settings[name][1] != first[name][1]]:
            raise InputError(f"Its headings give {differing[0]} in several units.")
        key = (tuple(settings[name][0] for name in names), settings[clock][0] if clock else 0.0)
        if series.setdefault(text, {}).setdefault(key, column.values) is not column.values:
            raise InputError(f"The header repeats {column.heading.text!r}.")
    points = list(dict.fromkeys(point for columns in series.values() for point, _ in columns))
    times = sorted({time for columns in series.values() for _, time in columns})
    dims = (*(["run"] if names else []), *(["time"] if len(times) > 1 else []), "node")
    fields = {}
    for heading, columns in zip(split_headings(list(series)), series.values(), strict=True):
        if len(columns) < len(points) * len(times):
            raise InputError(
                f"{heading.name} lacks a column for some run or time that others have."
            )
        values = np.array([[columns[point, time] for time in times] for point in points])
        values = values[slice(None) if names else 0, slice(None) if len(times) > 1 else 0]
        fields[heading.name] = _field(_Column(heading, values), values, dims)
    units = {name: {"units": unit} if unit else {} for name, (_, unit) in first.items()}
    coords: dict[str, Any] = {r: ("node", c.values, c.attrs) for r, c in _places(roles).items()}
    coords |= {name: ("run", [p[i] for p in points], units[name]) for i, name in enumerate(names)}
    if clock:
        coords["time"] = (*(("time", times) if len(times) > 1 else ((), times[0])), units[clock])
    return fields, coords


def _field(column: _Column, values: np.ndarray, dims: tuple[str, ...] | None) -> FileArray:
    return replace(FileArray.in_memory(np.asarray(values), dims), attrs=column.attrs)
