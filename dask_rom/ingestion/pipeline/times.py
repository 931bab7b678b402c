"""The times of runs as they really end: restarted, cut short, or saved at other moments."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from dask_rom.errors import InputError, warn
from dask_rom.ingestion.pipeline.assembly import ROUNDING, Run

#: Among runs that are to be resampled, one that covers less of the usual span has stopped early.
_COMPLETE_SHARE = 0.9


def common_times(runs: Sequence[Run], *, resample: bool) -> np.ndarray | None:
    """Return the store's times: those of all the runs, or the first's that all runs span."""
    first = runs[0]
    differing = next((run for run in runs if not same_times(run, first.times, first.steps)), None)
    if differing is None:
        return first.times
    known = [run.times for run in runs if run.times is not None]
    if not resample or len(known) < len(runs):
        remedy = (
            "Interpolate with --resample"
            if len(known) == len(runs)
            else "Give the times with --coord time=VARIABLE, and --resample"
        )
        raise InputError(
            f"The time stamps differ between {first.source} ({_span(first)}) and "
            f"{differing.source} ({_span(differing)}). {remedy}; or leave out runs that stopped "
            "early with --skip-failed. If they are parts of one run, number them with {time} in "
            "the glob."
        )
    latest = max(range(len(runs)), key=lambda i: known[i][0])
    earliest = min(range(len(runs)), key=lambda i: known[i][-1])
    start, end = known[latest][0], known[earliest][-1]
    shared = known[0][(known[0] >= start) & (known[0] <= end)]
    if not shared.size:
        raise InputError("The runs have no span of time in common, so cannot be resampled.")
    if any(times[0] < start for times in known):
        lost = f"from {min(times[0] for times in known)} until then"
        warn(f"{runs[latest].source} begins at {start}, so the times {lost} are left out.")
    if any(times[-1] > end for times in known):
        lost = f"from then to {max(times[-1] for times in known)}"
        warn(
            f"{runs[earliest].source} ends at {end}, so the times {lost} are left out of all runs. "
            "If it stopped early, leave it out instead with --skip-failed."
        )
    return shared


def coarsest(runs: Sequence[Run], times: np.ndarray | None) -> list[Run]:
    """Return the run, if any, that has other times than these and the longest steps."""
    others = [] if times is None else [r for r in runs if not same_times(r, times, len(times))]
    timed = [run for run in others if run.times is not None]
    return sorted(timed, key=lambda run: np.ptp(np.asarray(run.times)) / run.steps)[-1:]


def mark_short_runs(runs: Sequence[Run], *, resample: bool) -> None:
    """Give a problem to each run that ends before most runs do."""
    if resample and all(run.times is not None for run in runs):
        stamps = [np.asarray(run.times) for run in runs]
        start = min(times[0] for times in stamps)
        spans = [times[-1] - start for times in stamps]
        usual = sorted(range(len(runs)), key=spans.__getitem__)[len(runs) // 2]
        short = [
            run
            for run, span in zip(runs, spans, strict=True)
            if span < _COMPLETE_SHARE * spans[usual]
        ]
        whole = runs[usual]
    else:
        counts = Counter(run.steps for run in runs)
        whole = max(runs, key=lambda run: (counts[run.steps], run.steps))
        short = [run for run in runs if run.steps < whole.steps and _begins(run, whole)]
    for run in short:
        run.problem = f"{run.source} is cut short: it has {_span(run)}, and others {_span(whole)}."


def same_times(run: Run, times: np.ndarray | None, steps: int) -> bool:
    """Return whether a run has these times, to within a rounding far below one step."""
    if run.steps != steps or run.times is None or times is None:
        return run.steps == steps and run.times is None and times is None
    if times.dtype.kind != "f" or run.times.dtype.kind != "f" or steps == 1:
        return steps == 1 or bool(np.all(run.times == times))
    return np.allclose(run.times, times, rtol=0, atol=ROUNDING * np.diff(times).min())


def _begins(run: Run, whole: Run) -> bool:
    """Return whether a run has the first times of another. Its last may be that of its crash."""
    if run.times is None or whole.times is None or run.times.dtype.kind != "f":
        return run.times is None or same_times(run, np.asarray(whole.times)[: run.steps], run.steps)
    slack = ROUNDING * np.diff(whole.times).min()
    return np.allclose(run.times[:-1], whole.times[: run.steps - 1], rtol=0, atol=slack)


def _span(run: Run) -> str:
    ends = "" if run.times is None else f" from {run.times[0]} to {run.times[-1]}"
    return f"{run.steps} steps{ends}"
