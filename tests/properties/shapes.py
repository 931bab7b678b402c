"""A case's waves on clouds that differ from run to run, in a box that widens with b."""

from copy import copy

import numpy as np
import pytest

import dask_rom


def own_run(case, point, number):
    """Return one run on points of its own, and the file that has it."""
    x, y = np.meshgrid(np.linspace(0, 1, 13 + number % 4), np.linspace(0, 1, 8 + number % 3))
    other = copy(case)
    other.coords = {"x": ("node", (3 + point["b"]) * x.ravel()), "y": ("node", 2 * y.ravel())}
    other.space = ["node"]
    run = other.simulate(point)
    if case.has.vector:  # whose two components are not the three of the positions
        run = run.rename(component="wave", component_name="wave_name")
    run.to_netcdf(file := case.folder / f"own{number}.nc")
    return run, file


def morphed_runs_keep_the_promises(case):
    if not case.has.morph:
        return
    case = copy(case)
    case.has = copy(case.has)
    if case.has.mask:
        with pytest.raises(dask_rom.DaskRomError, match="has NaN or infinity"):
            dask_rom.ingest(own_run(case, case.inner, 0)[1], case.folder / "no.zarr", morph=True)
        case.has.mask = False
    points = [
        dict(zip(case.points, row, strict=True)) for row in np.transpose([*case.points.values()])
    ]
    files = [own_run(case, point, number)[1] for number, point in enumerate(points)]
    runs = dask_rom.ingest(files, case.folder / "morphed.zarr", morph=True)
    case.runs = runs  # whose extremes are the bounds
    is_input = case.has.morph == "as input" and case.has.predictor != "paper"
    # Two shapes cannot show how dynamics depend on each of their modes, and the fit says so.
    is_input &= not (case.has.predictor == "dynamics" and case.has.design == "two values")
    model = case.fit(runs, inputs=["node_position"] if is_input else None)
    if case.has.life == "loaded":
        model.save(case.folder / "morphed_model.zarr")
        model = dask_rom.load(case.folder / "morphed_model.zarr")

    def errors(ours, truth):
        is_weighted = case.has.weights and "node" in truth.dims
        roots = np.sqrt(truth.area.variable) if is_weighted else 1
        ours, truth = (one.variable.astype(float) / case.has.unit * roots for one in (ours, truth))
        return np.linalg.norm(ours - truth) / np.linalg.norm(truth)

    given = {"node_position": runs.node_position[3]} if is_input else {}
    again = model.predict({name: runs[name][3].item() for name in model.parameters} | given)
    if model.tol and not case.has.transform:
        assert errors(again.u, runs.u[3]) <= model.tol
    inner = case.inner | ({"b": 2.0} if case.has.design == "two values" else {})
    truth, file = own_run(case, inner, len(points) + 1)
    check = dask_rom.ingest(file, case.folder / "check.zarr", morph=case.folder / "morphed.zarr")
    said, point = model.validate(check), {name: truth[name].item() for name in model.parameters}
    predicted = model.predict([point], mesh=file)
    bent = model.predict([point | ({"node_position": check.node_position[0]} if is_input else {})])
    for name in truth:
        error, own = errors(predicted[name], truth[name]), said.sel(field=name)
        if case.has.weights and "node" in truth[name].dims:  # which belong to the reference
            error = np.hypot(errors(bent[name], check[name]), check[f"morph_error_{name}"].item())
        assert own.error.item() == pytest.approx(error, rel=1e-3, abs=1e-12)
        assert own.estimated_error.item() == pytest.approx(
            predicted[f"estimated_error_{name}"].item()
        )
        assert error < 10 * own.estimated_error.item() + 1e-6
