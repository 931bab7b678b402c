"""Level II of the one-pass method: POD bases shared by the runs, and the runs' cores in them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dask_rom.cluster.memory import Memory
from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.encoding import Encoding
from dask_rom.compression.per_run import RunRegion
from dask_rom.compression.plan import Job
from dask_rom.errors import InputError
from dask_rom.snapshots import masks
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.tensor.scaling import common_exponent
from dask_rom.tensor.subspaces import SharedBases, Subspace, unite
from dask_rom.tensor.tucker import multiply

#: Shares of a run's unspent tolerance. The last step, along the runs, may use all the rest.
INNER_SHARE = 0.1
BASES_SHARE = 0.85
#: For all the steps along the runs before that last one.
CORES_SHARE = 0.5
#: The square of a run that is smaller than this, beside the largest, would underflow.
_SMALLEST_SHARE = 1e-140
#: The cores as gathered, their stack, the SVD's copy of it, and the model's core.
_COPIES_OF_THE_CORES = 4


@dataclass(frozen=True, eq=False)
class RunSet:
    """Runs of one field that share bases, with each one's norm in units of 2**exponent."""

    runs: np.ndarray
    norms: np.ndarray
    exponents: np.ndarray
    bases: SharedBases
    mask: masks.Mask
    #: The cores' last axis, if they have one that belongs to a long factor.
    long_rank: tuple[int, ...] = ()

    @classmethod
    def of(cls, part: RunRegion) -> "RunSet":
        """Return the set of one compressed run."""
        piece, norm = part.piece, part.piece.norm or 1.0
        modes = zip(piece.factors, piece.singular_values, strict=True)
        subspaces = tuple(Subspace.of(factor, weights / norm) for factor, weights in modes)
        bases = SharedBases(subspaces, np.array([piece.error / norm]))
        sizes = np.array([piece.norm]), np.array([piece.exponent])
        return cls(
            np.array([part.run]), *sizes, bases, part.mask, piece.core.shape[len(subspaces) :]
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of a run's core in the shared bases."""
        return (*(subspace.basis.shape[1] for subspace in self.bases.subspaces), *self.long_rank)


def unite_runs(items: list[RunSet | list[RunRegion]], share: float, job: Job) -> RunSet:
    """Find shared bases for compressed runs, or for sets of them."""
    sets = [
        member
        for item in items
        for member in ([item] if isinstance(item, RunSet) else map(RunSet.of, item))
    ]
    labels = [job.design.label(member.runs[0]) for member in sets]
    masks.check_runs_agree(job.field, [member.mask for member in sets], labels)
    return RunSet(
        np.concatenate([member.runs for member in sets]),
        np.concatenate([member.norms for member in sets]),
        np.concatenate([member.exponents for member in sets]),
        unite([member.bases for member in sets], job.tol, share, job.memory),
        sets[0].mask,
        sets[0].long_rank,
    )


def check_gatherable(everything: RunSet, gathered_cores: int, client: Memory) -> RunSet:
    """Raise, as soon as the ranks are known, if the client cannot hold the model."""
    bases = [subspace.basis for subspace in everything.bases.subspaces]
    core_bytes = 8 * gathered_cores * math.prod(everything.ranks)
    needed = _COPIES_OF_THE_CORES * core_bytes + sum(basis.nbytes for basis in bases)
    client.require(needed, "Gathering the model", "a larger tol")
    return everything


def keep_cores(parts: list[RunRegion]) -> list[RunRegion]:
    """Drop the factors, which can be long, from runs that must wait for the shared bases."""
    return [replace(part, piece=replace(part.piece, factors=()), mask=None) for part in parts]


def project_runs(
    groups: list[list[RunRegion]], everything: RunSet, share: float, job: Job
) -> SharedBases:
    """Write runs' cores in the shared bases, as vectors that span the run mode."""
    vectors = []
    for part in (part for group in groups for part in group):
        member = int(np.argmax(everything.runs == part.run))
        transfers = [subspace.transfer(member) for subspace in everything.bases.subspaces]
        core = multiply(part.piece.core, transfers)
        vectors.append(as_vector(core, part.piece.norm, everything.bases.errors[member]))
    return vectors[0] if len(vectors) == 1 else unite(vectors, job.tol, share, job.memory)


def as_vector(core: np.ndarray, norm: float, error: float) -> SharedBases:
    """Return a run's core as a set of one member with one mode."""
    length = float(np.linalg.norm(core))
    direction = core.reshape(-1, 1) / (length or 1.0)
    subspace = Subspace.of(direction, np.array([length / (norm or 1.0)]))
    return SharedBases((subspace,), np.array([error]))


def assemble(
    everything: RunSet, cores: list[SharedBases], field: FieldLayout, tol: float
) -> CompressedField:
    """Truncate the run mode, and return the field's compression with the runs in source order."""
    united = unite(cores, tol, 1.0, Memory.of_client())
    [run_mode] = united.subspaces
    subspaces = everything.bases.subspaces
    exponent = common_exponent(zip(everything.norms, everything.exponents.tolist(), strict=True))
    norms = np.ldexp(everything.norms, everything.exponents - exponent)
    norms, exponent = (
        np.ldexp(norms, -math.frexp(norms.max())[1]),
        exponent + math.frexp(norms.max())[1],
    )
    if (is_lost := (everything.norms > 0) & (norms < _SMALLEST_SHARE)).any():
        small, large = everything.runs[[is_lost.argmax(), norms.argmax()]]
        raise InputError(
            f"{field.name!r} of run {large} is over {1 / _SMALLEST_SHARE:.0e} times as large as "
            f"that of run {small}, which no model can hold together. Leave the wrong one out."
        )
    order = np.argsort(everything.runs)
    return CompressedField(
        encoding=Encoding(field, everything.mask, exponent),
        core=np.ascontiguousarray(run_mode.basis.T).reshape(-1, *everything.ranks),
        coefficients=(run_mode.coordinates * run_mode.weights * norms).T[order],
        factors=tuple(np.ascontiguousarray(subspace.basis) for subspace in subspaces),
        singular_values=tuple(subspace.values for subspace in (run_mode, *subspaces)),
        errors=united.errors[order],
    )
