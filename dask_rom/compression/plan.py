"""The forms in which a field can be compressed, and the plan for one of them."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from dask_rom.cluster.memory import Memory
from dask_rom.cluster.workers import unlogged
from dask_rom.compression.decompose import SPENDABLE
from dask_rom.compression.tiles.tiling import LONG_AXIS, SMALL_BYTES, TILE_CELLS, Tiling
from dask_rom.errors import TooLargeError
from dask_rom.parameters.design import Design
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.tensor.pieces import CompressedTensor

#: Ranks that keep more than this share of the cells save too little to be worth a dense core.
_ROUGH_SHARE = 0.25
#: Merging holds a core about four times over, beside the cores that wait.
_CORES_PER_TASK = 12


class Form(IntEnum):
    """Which axes share one long basis in tiles. A later form needs less memory, and more disk."""

    #: None: each axis has a basis of its own, in memory.
    AXES = 0
    #: All the space axes. Time keeps its own.
    SPACE = 1
    #: Time and space, so that a vector of the basis is a whole run.
    RUN = 2


@dataclass(frozen=True, eq=False)
class Job:
    """What every task of one field's compression needs to know."""

    field: FieldLayout
    design: Design
    tol: float
    memory: Memory
    form: Form
    tiling: Tiling | None
    #: Whether a later form can be tried, so that this one may give up as soon as it looks costly.
    may_give_up: bool

    @classmethod
    def of(
        cls,
        field: FieldLayout,
        design: Design,
        tol: float,
        memory: Memory,
        form: Form,
        chunks: Sequence[Sequence[int]],
        *,
        may_give_up: bool,
    ) -> "Job":
        """Plan to compress runs that come in `chunks` along ``(time, *space)``."""
        tiling = None if form is Form.AXES else Tiling.within(chunks[form is Form.SPACE :])
        about = memory.about(field.name)
        return cls(field, design, SPENDABLE * tol, about, form, tiling, may_give_up)

    def saved_names(self, run_ids: Sequence[str]) -> list[str]:
        """Return the runs' names in a checkpoint, made from all that decides their content."""
        field = self.field
        settings = hashlib.sha256(
            repr(
                (field.name, field.dims, field.shape, field.transform, field.bounds, self.tol)
            ).encode()
        )
        cuts = () if self.tiling is None else (*self.tiling.edges, *self.tiling.chunk_edges)
        for array in (*cuts, *([] if field.root_weights is None else [field.root_weights])):
            settings.update(repr(array.shape).encode() + array.tobytes())
        prefix = f"{settings.hexdigest()} {self.form.name} "
        return [hashlib.sha256((prefix + run_id).encode()).hexdigest()[:32] for run_id in run_ids]

    def give_up(self, reason: str) -> None:
        """Leave this form for the next, if there is one."""
        if self.may_give_up:
            raise unlogged(TooLargeError(f"It needs a longer basis: {reason}.", self.field.name))

    def check_low_rank(self, piece: CompressedTensor) -> None:
        """Give up if part of a run shows that a basis per axis will leave a large core."""
        _, *lengths = self.field.tensor_shape
        time_rank, *ranks = piece.core.shape
        covered = [len(factor) for factor in piece.factors]
        # Along an axis that is cut, the whole has a higher rank; but hardly above the other axes'.
        axes = zip(ranks, lengths, covered[1:], strict=True)
        cells = math.prod(min(rank * n / part, max(ranks)) for rank, n, part in axes)
        core_bytes = 8 * time_rank * cells
        is_rough = math.prod(lengths) > TILE_CELLS and cells > _ROUGH_SHARE * math.prod(lengths)
        is_noise = piece.core.size > max(_ROUGH_SHARE * math.prod(covered), TILE_CELLS)
        is_large = core_bytes * self.design.count > SMALL_BYTES
        if is_large and (is_rough or is_noise):
            self.give_up("its ranks are a large share of its cells")
        if core_bytes * _CORES_PER_TASK > self.memory.per_task:
            self.give_up("its cores would not fit in a task")


def forms_for(field: FieldLayout, runs: int) -> list[Form]:
    """Return the forms to try, in order. A long axis, such as a mesh's, starts in tiles."""
    times, *space = field.tensor_shape
    is_large = 8 * runs * math.prod(field.shape) > SMALL_BYTES
    is_long = is_large and max(space, default=0) > LONG_AXIS
    suits = {Form.AXES: not is_long, Form.SPACE: times > 1 and bool(space), Form.RUN: True}
    return [form for form in Form if suits[form]]
