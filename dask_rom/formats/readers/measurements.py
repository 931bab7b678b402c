"""Files of measurements: tables that may have gaps, and Datasets."""

import numpy as np
import pandas as pd
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.readers.choice import open_dataset
from dask_rom.formats.readers.text.delimited import NUMBER, Cells, check_decimal_marks, to_number
from dask_rom.formats.readers.text.tables import read_cells
from dask_rom.store.location import Location

_DATASET_SUFFIXES = (".nc", ".nc4", ".zarr")
#: How people and programs write that nothing was measured.
_GAPS = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null"}


def read_measurements(location: Location) -> xr.Dataset | pd.DataFrame:
    """Return a file's content in memory, with NaN in a table's gaps."""
    if location.suffix in _DATASET_SUFFIXES:
        with open_dataset(location) as dataset:
            return dataset.load()
    columns = read_cells(location)
    try:
        check_decimal_marks(
            [c for cells in columns.values() for c in cells if NUMBER.fullmatch(c[1])]
        )
        # A first column without a heading numbers the rows.
        return pd.DataFrame({name: _column(name, cells) for name, cells in columns.items() if name})
    except InputError as error:
        raise InputError(f"{location}: {error}") from None


def _column(name: str, cells: Cells) -> np.ndarray:
    """Return numbers if most cells are; else text, such as the names of fields, or dates."""
    filled = [(place, cell) for place, cell in cells if cell.lower() not in _GAPS]
    words = [(place, cell) for place, cell in filled if not NUMBER.fullmatch(cell)]
    if 2 * len(words) > len(filled):
        return np.array([cell or None for _, cell in cells], object)
    if words:
        raise InputError(f"On {words[0][0]}, {name} is {words[0][1]!r:.40}, not a number.")
    if len(filled) == len(cells) and all(cell.isdigit() for _, cell in cells):
        return np.array([int(cell) for _, cell in cells])
    return np.array([np.nan if cell.lower() in _GAPS else to_number(cell) for _, cell in cells])
