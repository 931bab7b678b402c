"""Ingesting a series of meshes, against the time that VTK takes to read it."""

import os
import threading
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pyvista as pv

import dask_rom
from benchmarks.common import cluster, race


def write_series(folder, side, steps, compression):
    """Write a cube of hexahedra with a scalar and a vector, a file per step, and its index."""
    grid = pv.ImageData(dimensions=(side,) * 3).cast_to_structured_grid()
    mesh = grid.cast_to_unstructured_grid()
    entries = []
    for step in range(steps):
        mesh.point_data["U"] = np.sin(mesh.points / side * 7 + step / 10).astype("float32")
        mesh.point_data["p"] = mesh.point_data["U"].prod(axis=1)
        mesh.save(folder / f"{step}.vtu", compression=compression)
        entries.append(f'<DataSet timestep="{step / 10}" file="{step}.vtu"/>')
    index = folder / "series.pvd"
    index.write_text(
        f'<VTKFile type="Collection"><Collection>{"".join(entries)}</Collection></VTKFile>'
    )
    return index


@contextmanager
def peak_with_children(pids):
    """Yield a list that ends up holding the peak memory of a worker with its VTK process."""
    peak, stop = [0], threading.Event()

    def sample():
        while not stop.wait(0.1):
            for worker in map(psutil.Process, pids):
                with suppress(psutil.NoSuchProcess):
                    used = sum(one.memory_info().rss for one in (worker, *worker.children()))
                    peak[0] = max(peak[0], used)

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield peak
    finally:
        stop.set()
        thread.join()


def measure(bench, side, steps, compression, rounds=3):
    name = f"{steps} steps of {side**3:,} nodes, {compression or 'not compressed'}"
    with bench.folder(np.ceil(200e-9 * side**3 * steps)) as folder:
        index = write_series(folder, side, steps, compression)

        def read():
            for step in range(steps):
                pv.read(folder / f"{step}.vtu")

        def ingest():
            dask_rom.ingest(index, folder / "s.zarr", overwrite=True)

        with cluster() as client:
            with peak_with_children(client.run(os.getpid).values()) as peak:
                ingest()
            ours, theirs = race(ingest, read, rounds=rounds)
    detail = f"{ours:.1f} s on 2 workers against {theirs:.1f} s"
    bench.report(f"ingest / VTK's reading, {name}", ours / theirs, at_most=1.5, detail=detail)
    bench.report("… peak of a worker with its VTK process, MB", peak[0] / 1e6, at_most=1000)


def many_steps(bench):
    measure(bench, 46, 200, "zlib")


def large_mesh(bench):
    measure(bench, 126, 30, "zlib")


def not_compressed(bench):
    measure(bench, 100, 30, None)


CASES = [many_steps, large_mesh, not_compressed]
