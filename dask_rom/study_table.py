"""What all the tables of a study share: keys in any case, and numbers that are no flags."""

from collections.abc import Collection
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from dask_rom.errors import InputError, check_known


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError("Expected a number, not true or false.")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)]
Count = Annotated[int, BeforeValidator(_not_a_flag)]


def lower_case(value: Any) -> Any:
    """Return text as it is compared, and anything else as it is."""
    return value.strip().lower() if isinstance(value, str) else value


class StudyTable(BaseModel):
    """A table whose keys are fixed, and matched whatever their case."""

    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, table: Any) -> Any:
        return known_keys(table, cls.model_fields) if isinstance(table, dict) else table


def known_keys(table: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Return a table with its keys in lower case, or raise if one is unknown."""
    lowered = {lower_case(key): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"Two of the keys {', '.join(table)} differ only in case.")
    check_known("key", lowered, known)
    return lowered
