"""What a store must remember of a study, to refuse being continued by another."""

from typing import Any

from dask_rom.pde.reactions import fingerprint
from dask_rom.pde.tables import AXES
from dask_rom.studies.study import Study, tables_of
from dask_rom.studies.sweep import swept_names


def recipe_of(study: Study) -> dict[str, Any]:
    """Return all that decides a run's snapshots, apart from its point."""
    recipe = tables_of(study)
    del recipe["test"]
    swept = recipe["sweep"] = sorted(swept_names(study.sweep))
    recipe["parameters"] = {k: v for k, v in study.parameters.items() if k not in swept}
    if callable(function := study.system.reactions):
        names = {*study.parameters, *swept, *AXES[: len(study.grid.points)]}
        recipe["system"]["reactions"] = fingerprint(function, study.system.species, list(names))
    return recipe
