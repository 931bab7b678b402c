"""Going through the values of one parameter or input, as a slider or the axis of a plot does."""

from dataclasses import dataclass

import numpy as np

from dask_rom.model.fitted import FittedModel
from dask_rom.parameters.design import Design
from dask_rom.parameters.fields import FieldInput
from dask_rom.report.views import label
from dask_rom.tensor.indexing import spread


def sweep_names(design: Design) -> list[str]:
    """Return what varies: each number, category and field, and each mode of a shape."""
    space = design.space
    is_whole = space.is_of([*space.categories, *space.fields])
    names = np.where(is_whole, space.owners, space.columns)[design.varies]
    return list(dict.fromkeys(names.tolist()))


@dataclass(frozen=True, eq=False)
class Sweep:
    """Some values of one of the `sweep_names`."""

    label: str
    columns: slice
    #: As ``(value, column)``.
    values: np.ndarray
    #: A name for each, unless they are numbers.
    texts: list[str]
    field: FieldInput | None = None

    @classmethod
    def of(cls, model: FittedModel, name: str, most: int) -> "Sweep":
        """Take even steps of a number, a category's levels, or some runs' own fields."""
        space, known = model.design.space, model.layout.coordinates.variables
        title = label(name, known[name].attrs if name in known else {})
        if category := space.categories.get(name):
            levels = np.sort(category.levels)[spread(len(category.levels), most)]
            texts = [category.label(level, 0) for level in levels.tolist()]
            return cls(title, space.slices[name], category.encode(levels), texts)
        if field := space.fields.get(name):
            runs = spread(model.run_count, most)
            texts = [f"that of run {run}" for run in runs]
            return cls(title, space.slices[name], field.values[runs], texts, field)
        i = space.columns.index(name)
        steps = np.geomspace if name in model.log_parameters else np.linspace
        low, high = model.reach.ends[:, i]
        return cls(title, slice(i, i + 1), steps(low, high, most)[:, None], [])

    @property
    def axis_label(self) -> str:
        """What `places` are."""
        return f"{self.label}: distance from the runs' mean" if self.field else self.label

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Return where some points lie along an axis."""
        own = rows[:, self.columns]
        if self.field:
            return self.field.radii(own)
        return (own @ self.values.T).argmax(axis=1) if self.texts else own[:, 0]
