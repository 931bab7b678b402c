"""What a store keeps of a morphed run beside its fields: the cost, and the run as it was.

Each is a bundle of arrays among the run's records:

- ``cost`` has the ``gap``, and each field's ``error.<field>`` there and back. It also has a
  ``digest`` of the run, a ``sample.<field>`` of its last stored snapshot, and the ``starts``.
- ``mesh`` has the run's own ``nodes`` and its cells' ``centres``, and the ``bent`` reference's.
- ``<start>`` has its own values from that snapshot until the next start, by field.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dask_rom.store.location import concurrently
from dask_rom.store.runs.records import RunWriters

#: The coordinates along ``run`` that say what morphing has cost.
GAP = "morph_gap"
ERROR_PREFIX = "morph_error_"
#: The coordinate along ``run`` that tells runs apart where their parameters do not.
SOURCE = "source_file"
#: This many values show whether a field is still the one that was stored.
_SAMPLED = 16


def is_cost(name: Hashable) -> bool:
    """Return whether a coordinate along ``run`` is one of morphing's, and so no parameter."""
    return name == GAP or str(name).startswith(ERROR_PREFIX)


def sampled(count: int) -> np.ndarray:
    """Return the nodes or cells at which a field's ``sample`` is taken."""
    return np.linspace(0, count - 1, _SAMPLED).astype(int)


@dataclass(frozen=True, eq=False)
class Originals:
    """The morphed runs of an opened store."""

    writers: RunWriters
    #: By the run's place in the store.
    costs: Mapping[int, Mapping[str, np.ndarray]]

    @classmethod
    def of(cls, writers: RunWriters, runs: Sequence[int]) -> "Originals":
        """Read the costs of these runs."""
        costs = concurrently(lambda run: writers[run].attached("cost"), runs, writers.store)
        return cls(writers, dict(zip(runs, costs, strict=True)))

    def coordinates(self) -> dict[str, xr.Variable]:
        """Return the costs as coordinates along ``run``."""
        costs = list(self.costs.values())
        names = {GAP: ("gap", "widest gap at the boundary, over the radius of its part")} | {
            ERROR_PREFIX + key.removeprefix("error."): (key, "relative error there and back")
            for key in costs[0]
            if key.startswith("error.")
        }
        return {
            name: xr.Variable("run", [float(cost[key]) for cost in costs], {"long_name": text})
            for name, (key, text) in names.items()
        }

    def places_of(self, gaps: np.ndarray, field: str, samples: np.ndarray) -> list[int] | None:
        """Return the runs that have these gaps and these samples of a field, if all are here."""
        known: dict[bytes, list[int]] = {}
        for run, cost in self.costs.items():
            key = np.append(cost["gap"], cost.get(f"sample.{field}", [])).tobytes()
            known.setdefault(key, []).append(run)
        found = [known.get(np.append(*pair).tobytes()) for pair in zip(gaps, samples, strict=True)]
        return [runs[0] for runs in found if runs] if all(found) else None
