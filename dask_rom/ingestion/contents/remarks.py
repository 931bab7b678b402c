"""What a user should know of the way in which a file is taken: what is left out, or changed."""

from collections.abc import Collection, Iterator

import numpy as np

from dask_rom.cluster.memory import block_shape
from dask_rom.formats.cells import CURVING
from dask_rom.formats.readers.contents import FileArray
from dask_rom.formats.readers.known_layout import KnownLayout, axis_called, is_numeric, last_part
from dask_rom.headings import is_clock
from dask_rom.ingestion.contents.axes import without_numbers
from dask_rom.ingestion.contents.defaults import auxiliary_of
from dask_rom.ingestion.contents.labels import Labels
from dask_rom.ingestion.contents.selection import Choices, Selection
from dask_rom.snapshots.times import dim_like_time

#: A message lists no more names than this.
_MOST_LISTED = 20
#: Up to here, a double holds every integer.
_EXACT_INTEGERS = 2**53
#: This many of a field's last values are sampled for larger ones.
_SAMPLED = 2**18


def remarks_on(
    selection: Selection, labels: Labels, choices: Choices, taken: Collection[str]
) -> list[str]:
    """Return the warnings on a file. `taken` names its coordinates and its parameters."""
    arrays, attrs = selection.contents.arrays, selection.contents.labels.attrs
    notes = [arrays[path].doubt() for path in sorted(selection.paths) if path in arrays]
    notes += [
        f"{name!r} has more digits than double precision, and is rounded to that."
        for name, array in selection.fields.items()
        if _is_rounded(array)
    ]
    notes += [
        f"The field {attrs[key]!r} shapes the curved cells. Without it, they have another shape."
        for key in CURVING
        if key in attrs and attrs[key] not in selection.fields
    ]
    if not choices.variables:
        notes += _left_out(selection, labels, taken)
    return [*filter(None, notes), *_on_time(selection, labels, choices)]


def _is_rounded(array: FileArray) -> bool:
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind not in "iu" or size < 8:
        return size > (16 if kind == "c" else 8)
    sizes = zip(array.shape, block_shape(array.shape, _SAMPLED), strict=True)
    values = array.read(tuple(slice(length - n, length) for length, n in sizes))
    return bool((values > _EXACT_INTEGERS).any() or (values < -_EXACT_INTEGERS).any())


def _left_out(selection: Selection, labels: Labels, taken: Collection[str]) -> Iterator[str]:
    arrays = selection.contents.arrays
    used = {*selection.paths, *labels.paths, *auxiliary_of(selection.contents), *taken}
    names = {*taken, *map(str, labels.dataset.variables)}
    left = {
        without_numbers(path): path
        for path, array in reversed(arrays.items())
        if (is_numeric(array) or array.shape or array.dtype.names) and 0 not in array.shape
        if path not in used and not {last_part(path), axis_called(last_part(path))} & names
    }
    if listed := sorted(left.values())[:_MOST_LISTED]:
        reasons = {arrays[path].remark: path for path in reversed(listed) if arrays[path].remark}
        yield (
            f"These are left out: {', '.join(listed)}{' and more' * (len(left) > len(listed))}. "
            + "".join(f"{path} {remark} " for remark, path in reversed(reasons.items()))
            + "Choose fields with --variable, coordinates with --coord, and parameters with "
            "--attribute."
        )


def _on_time(selection: Selection, labels: Labels, choices: Choices) -> Iterator[str]:
    dims = dict.fromkeys(dim for array in selection.fields.values() for dim in array.dims or ())
    dataset, dim = labels.dataset, dim_like_time(dims, labels.dataset)
    if any(dim in choices.dims_of(name) for name in selection.fields):
        if axis_called(str(dim)) == "time":
            yield f"{dim!r} is taken as a dim of space. If it is the time, call it time in --dims."
    elif dim:
        along = [n for n, v in dataset.variables.items() if v.dims == (dim,) and is_clock(str(n))]
        more = f" and --coord time={along[0]}" if along and dim not in dataset.variables else ""
        yield (
            f"{dim!r} is taken as a dim of space. If it is the time, give --dims {dim}=time "
            f"(dims={{{dim!r}: 'time'}}){more}."
        )
    for name, array in () if choices.variables else selection.fields.items():
        is_given = name in choices.context.coords.values()
        if array.dims == ("time",) and "time" in name.lower() and is_clock(name) and not is_given:
            yield f"{name} is taken as a field. If it is the time, give --coord time={name}."
    for path in labels.paths if was_counted(selection, labels, choices) else ():
        if axis_called(last_part(path)) == "time" and last_part(path) != "time":
            yield (
                f"{path} is taken as the time. Release 0.1 counted the steps instead, so --time "
                f"had another meaning there. Confirm it with --coord time={path}."
            )


def was_counted(selection: Selection, labels: Labels, choices: Choices) -> bool:
    """Return whether release 0.1 took this same call, and numbered steps whose times we find."""
    contents, context, dataset = selection.contents, choices.context, labels.dataset
    bare = (contents.bare if isinstance(contents, KnownLayout) else None) or contents
    return bool(
        choices.variables
        and all(map(choices.dims_of, selection.fields))
        and context.words  # it had no studies with a command
        and not any("{" in path for path in selection.paths)
        and not bare.labels.coords
        and "time" in dataset.indexes.keys() - context.coords.keys()
        and not np.array_equal(dataset["time"], range(dataset.sizes["time"]))
    )
