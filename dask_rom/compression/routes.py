"""Compressing each field in the first form that fits the memory."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from uuid import uuid4

from dask_rom.cluster.memory import Memory
from dask_rom.compression import by_axes
from dask_rom.compression.checkpoint import Checkpoint
from dask_rom.compression.compressed_field import CompressedField, loaded_if_small
from dask_rom.compression.decompose import SPENDABLE
from dask_rom.compression.plan import Form, Job, forms_for
from dask_rom.compression.sample import check_compressible
from dask_rom.compression.tiles.scratch import Scratch
from dask_rom.compression.tiles.tiled_field import TiledField
from dask_rom.compression.tiles.tiling import LEAF_ROWS, LONG_AXIS
from dask_rom.errors import ResourceError, TooLargeError
from dask_rom.snapshots.layout import FieldLayout, Layout
from dask_rom.snapshots.source import Blocks, Chunks, Source

logger = logging.getLogger(__name__)

_FORMS = {
    Form.AXES: "a basis for each axis",
    Form.SPACE: "one basis for all of space, in tiles",
    Form.RUN: "one basis for whole runs, in tiles",
}
_NO_SHARED_FOLDER = (
    "It could be compressed in tiles instead, but that needs a folder or URL that every worker can "
    "reach: give a checkpoint (checkpoint=), or set dask's temporary-directory."
)


@dataclass(eq=False)
class Workspace:
    """Where a fit keeps what waits: its checkpoint, and a scratch folder once tiles need one."""

    checkpoint: Checkpoint | None
    is_local: bool

    @cached_property
    def scratch(self) -> Scratch | None:
        """A folder that the workers share, if there is one."""
        parent = self.checkpoint.scratch if self.checkpoint else None
        return Scratch.create(parent, is_local=self.is_local)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Free the disk at once if the fit fails; a traceback would keep the folder alive."""
        try:
            yield
        except BaseException:
            if scratch := self.__dict__.get("scratch"):
                scratch.delete()
            raise


class Routes:
    """The forms that each field has still to try."""

    def __init__(
        self,
        layout: Layout,
        tol: float,
        memory: Memory,
        workspace: Workspace,
        chunks: Callable[[str, Form], Chunks],
        run_ids: Mapping[str, list[str]],
    ) -> None:
        """Take each field's chunks along ``(time, *space)`` in a form, and its runs' names."""
        self._workspace, runs = workspace, layout.design.count
        saved = workspace.checkpoint.names() if workspace.checkpoint else set()
        self._jobs: dict[str, list[Job]] = {}
        self._last_resort: dict[str, Job] = {}
        for name, field in layout.fields.items():

            def job(form: Form, may_give_up: bool, field: FieldLayout = field) -> Job:
                cut = chunks(field.name, form)
                return Job.of(field, layout.design, tol, memory, form, cut, may_give_up=may_give_up)

            jobs = [job(form, form is not Form.RUN) for form in forms_for(field, runs)]
            # A fit that is continued starts where the earlier one got to.
            begun = [
                place
                for place, one in enumerate(jobs)
                if saved and not saved.isdisjoint(one.saved_names(run_ids[name]))
            ]
            self._jobs[name] = jobs[max(begun, default=0) :]
            self._last_resort[name] = job(Form.AXES, False)
            if begun:
                known = saved.intersection(self._jobs[name][0].saved_names(run_ids[name]))
                logger.info("%s: the checkpoint has %d of its %d runs", name, len(known), runs)
            elif saved:
                logger.info("%s: the checkpoint has none of these runs at this tol", name)
            if jobs[0].form is not Form.AXES:
                logger.info("%s: it is large, and has an axis of over %d cells", name, LONG_AXIS)

    def follow(self, attempt: Callable[[dict[str, Job]], None]) -> None:
        """Call `attempt` with each field's job, moving a field on whenever it proves too large."""
        with self._workspace.in_use():
            while True:
                jobs = {name: self._current(name) for name in self._jobs}
                for name, job in jobs.items():
                    tol, form = job.tol / SPENDABLE, _FORMS[job.form]
                    logger.info("%s: compressing to tol=%g, with %s", name, tol, form)
                try:
                    return attempt(jobs)
                except TooLargeError as error:
                    if error.subject not in jobs:
                        raise
                    if jobs[error.subject] is self._last_resort[error.subject]:
                        raise ResourceError(f"{error} {_NO_SHARED_FOLDER}") from None
                    if len(self._jobs[error.subject]) == 1:
                        raise
                    logger.info("%s: changing form. %s", error.subject, error)
                    del self._jobs[error.subject][0]

    def _current(self, name: str) -> Job:
        job = self._jobs[name][0]
        return job if job.form is Form.AXES or self._workspace.scratch else self._last_resort[name]


def compress_source(
    layout: Layout, source: Source, tol: float, checkpoint: Checkpoint | None
) -> dict[str, CompressedField]:
    """Compress every field, taking the runs that a checkpoint has from there."""
    workspace = Workspace(checkpoint, source.is_local)
    known_ids = {name: source.run_ids(name) if checkpoint else [] for name in layout.fields}
    # Runs that cannot be recognised later still wait in the checkpoint, under names for this fit.
    run_ids = {
        name: [uuid4().hex for _ in layout.design.points] if ids is None else ids
        for name, ids in known_ids.items()
    }
    passing: list[str] = []
    finished: dict[str, CompressedField] = {}

    def blocks(name: str, form: Form) -> Blocks:
        plain = source.blocks[name]
        return plain.as_panels(source.memory, LEAF_ROWS) if form is Form.SPACE else plain

    def attempt(jobs: dict[str, Job]) -> None:
        todo = {name: job for name, job in jobs.items() if name not in finished}
        for name, job in todo.items():
            if known_ids[name] is None:
                passing.extend(job.saved_names(run_ids[name]))
            if job.form is Form.RUN:
                check_compressible(source, job)
        cut = {name: blocks(name, job.form) for name, job in todo.items()}
        finished.update(compress_jobs(todo, cut, run_ids, workspace))

    def chunks(name: str, form: Form) -> Chunks:
        return blocks(name, form).chunks[1:]

    try:
        Routes(layout, tol, source.memory, workspace, chunks, run_ids).follow(attempt)
    finally:
        if checkpoint and passing:
            checkpoint.forget(passing)
    return loaded_if_small({name: finished[name] for name in layout.fields})


def compress_jobs(
    jobs: Mapping[str, Job],
    blocks: Mapping[str, Blocks],
    run_ids: Mapping[str, list[str]],
    workspace: Workspace,
    final_tol: float | None = None,
) -> Iterator[tuple[str, CompressedField]]:
    """Yield the fields' compressions. A field without `blocks` has all its runs in the checkpoint.

    With a `final_tol`, runs that were saved more exactly are merged to that tolerance.
    """
    names = {name: job.saved_names(run_ids[name]) for name, job in jobs.items()}
    if final_tol:
        jobs = {name: replace(job, tol=SPENDABLE * final_tol) for name, job in jobs.items()}
    checkpoint, is_local = workspace.checkpoint, workspace.is_local
    if plain := {name: job for name, job in jobs.items() if job.form is Form.AXES}:
        yield from by_axes.compress(plain, blocks, names, checkpoint, is_local=is_local).items()
    for name, job in jobs.items():
        if job.form is not Form.AXES and (scratch := workspace.scratch):
            tiled = TiledField(job, names[name], checkpoint, scratch, is_local)
            yield name, tiled.compress(blocks.get(name))
