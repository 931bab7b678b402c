"""Units, which are compared as text and never converted."""

from collections.abc import Mapping
from typing import Any

from dask_rom.errors import InputError
from dask_rom.store.groups import plain_attributes


def units_of(variables: Mapping[Any, Any]) -> dict[str, str]:
    """Return the units of the variables whose attributes state any."""
    stated = {str(name): item.attrs.get("units", "") for name, item in variables.items()}
    texts = {name: str(units).strip() for name, units in plain_attributes(stated).items()}
    return {name: text for name, text in texts.items() if text}


def check_same_units(ours: Mapping[str, str], theirs: Mapping[str, str], between: str) -> None:
    """Raise if a variable has one unit here and another there."""
    if differing := [name for name in ours if theirs.get(name, ours[name]) != ours[name]]:
        name = differing[0]
        raise InputError(
            f"The units of {name!r} differ between {between}: {ours[name]!r} against "
            f"{theirs[name]!r}. Convert one of them."
        )
