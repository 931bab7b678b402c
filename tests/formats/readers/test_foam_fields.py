"""OpenFOAM's fields: as people write them, and as OpenFOAM itself writes them again."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from tests.formats.readers.foam_case import (
    BOUNDARY,
    foam_file,
    listed,
    temperature,
    write_case,
    write_field,
    write_part,
)
from tests.formats.readers.mesh_samples import ingested
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("workdir")
needs_openfoam = pytest.mark.skipif(not shutil.which("icoFoam"), reason="OpenFOAM is not installed")
CASE = Path("case")
WIDTHS = {"Scalar": (), "Vector": (3,), "SymmTensor": (6,), "Tensor": (9,)}


def openfoam(*words):
    environment = {
        "WM_PROJECT_DIR": "/usr/share/openfoam",
        **os.environ,
        "PWD": str(CASE.absolute()),
    }
    done = subprocess.run(words, cwd=CASE, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def configure(text):
    with (CASE / "system/controlDict").open("a") as file:
        file.write(f"\n{text}\n")


def random_case():
    write_case(CASE, ())
    write_part(CASE, range(4), (), size=0.1)
    rng = np.random.default_rng(0)
    fields = {kind: 101325 + rng.random((2, 4, *width)) for kind, width in WIDTHS.items()}
    for kind, values in fields.items():
        for time, own in zip((0, 0.5), values, strict=True):
            write_field(CASE / f"{time}/{kind}", own, kind)
    return fields


def check(run, fields):
    assert run.time.values.tolist() == [0, 0.5]
    assert run.x.values.max() == 0.4
    for kind in ("Scalar", "Vector", "Tensor"):
        assert np.array_equal(run[kind], fields[kind]), kind
    symmetric = run.SymmTensor.swap_dims(component_6="component_6_name")
    in_the_file = ["xx", "xy", "xz", "yy", "yz", "zz"]
    assert np.array_equal(symmetric.sel(component_6_name=in_the_file), fields["SymmTensor"])
    assert run.component_6_name.values.tolist() == ["xx", "yy", "zz", "xy", "yz", "xz"]


def test_every_value_name_and_time():
    fields = random_case()
    (file := CASE / "0/Vector").write_text(
        file.read_text().replace("object Vector", "object Scalar")
    )
    shutil.copy(CASE / "0.5/Scalar", CASE / "0/Scalar.orig")
    check(ingested(CASE), fields)


@needs_openfoam
@pytest.mark.parametrize("settings", ["writeFormat binary;", "writeCompression on;"])
@pytest.mark.parametrize("is_decomposed", [False, True])
def test_fields_that_openfoam_has_written_again(settings, is_decomposed):
    fields = random_case()
    configure(f"{settings} writePrecision 17;")
    for name in ("fvSchemes", "fvSolution"):
        shutil.copy(ROOT / "examples/openfoam/case/system" / name, CASE / "system")
    openfoam("foamFormatConvert")
    if is_decomposed:
        method = "numberOfSubdomains 2; method simple; simpleCoeffs { n (2 1 1); delta 0.001; }"
        foam_file(CASE / "system/decomposeParDict", "dictionary", method)
        openfoam("decomposePar", "-time", "0:")
        shutil.rmtree(CASE / "0.5")
    check(ingested(CASE), fields)
    if is_decomposed:
        shutil.rmtree(CASE / "processor1")
        with pytest.raises(DaskRomError, match="lacks processor1"):
            ingested(CASE)


def test_a_uniform_tensor_is_ordered_as_a_listed_one():
    write_case(CASE, ())
    write_field(CASE / "0/R", "uniform (11 12 13 22 23 33)", "SymmTensor")
    write_field(CASE / "1/R", "nonuniform List<symmTensor> 4{(11 12 13 22 23 33)}", "SymmTensor")
    assert (ingested(CASE).R == [11, 22, 33, 12, 23, 13]).all()


@pytest.mark.parametrize(
    ("before", "value"),
    [
        ("speed 1.5;", "uniform ($speed 0 0)"),
        ("start uniform (1.5 0 0); /* ; } */ // {", "$start"),
        ('#include "settings"', "uniform $inlet"),
        ('#include "$FOAM_CASE/0/settings"\narea #calc "2*3";', "uniform ${inlet}"),
        ("a { b { c 1.5; } } code #codeStream { code #{ } ; #}; };", "uniform ($a.b.c 0 0)"),
        ("a 1.5; b { a 7; #remove a\n c $a; }", "uniform ($b.c 0 0)"),
        ("referenceLevel (1 0 0); #inputMode merge", "uniform (0.5D0 0 0)"),
    ],
)
def test_macros_in_the_first_folder(before, value):
    write_case(CASE, ())
    write_field(CASE / "0/U", value, "Vector", f'#includeEtc "caseDicts/x" {BOUNDARY}', before)
    (CASE / "0/settings").write_text("inlet (1.5 0 0);")
    write_field(CASE / "1/U", "uniform (2 0 0)", "Vector")
    assert ingested(CASE, variables=["U"]).U[:, 0].values.tolist() == [[1.5, 0, 0], [2, 0, 0]]


@pytest.mark.parametrize("value", ['uniform #calc "1+1"', "uniform $unknown", "uniform #eval{1+1}"])
def test_a_first_folder_that_needs_code_is_left_out(value):
    write_case(CASE)
    write_field(CASE / "0/T", value)
    with pytest.warns(DaskRomWarning, match="time 0 of an OpenFOAM case is left out: 0/T has"):
        assert np.array_equal(ingested(CASE)["T"], [temperature(range(4), t) for t in (0.5, 2)])


def test_fields_that_are_not_at_every_time_or_not_in_the_cells():
    write_case(CASE)
    for time in (0.5, 2):
        write_field(CASE / f"{time}/nut", f"uniform {time}")
        write_field(CASE / f"{time}/phi", [1, 2, 3], place="surface")
    with pytest.warns(DaskRomWarning, match=r"nut, phi. nut .*'nut\[1:\]'. phi lies on the faces"):
        assert list(ingested(CASE).data_vars) == ["T"]
    assert ingested(CASE, variables=["nut[1:]"]).nut[:, 0].values.tolist() == [0.5, 2]
    assert ingested(CASE, variables=["nut[-1]"]).nut.values.tolist() == [2] * 4
    with pytest.raises(DaskRomError, match="lacks 'nut' at time 0"):
        ingested(CASE, variables=["nut"])


def test_regions_are_blocks():
    write_part(CASE, range(4), (0, 1), "fluid")
    write_part(CASE, range(4, 6), (0, 1), "solid")
    foam_file(CASE / "system/controlDict", "dictionary", "")
    assert np.array_equal(ingested(CASE, block="solid")["T"][1], temperature([4, 5], 1))
    assert np.array_equal(ingested(CASE)["T"][1], temperature(range(6), 1))
    write_part(CASE, range(6), (0, 1))  # the mesh from which they were split
    (CASE / "constant/fluid/polyMesh/cellRegionAddressing").touch()
    assert ingested(CASE).sizes["cell"] == 6
    assert ingested(CASE, block="fluid/boundary/ends")["T"][1].values.tolist() == [7, 7]


def test_values_on_patches_and_on_nodes():
    write_case(CASE, ())
    ends = '"e.*" { type fixedValue; value $internalField; }'
    write_field(
        CASE / "0/U",
        "uniform (1 2 3)",
        "Vector",
        ends + " wall { type noSlip; value $internalField; }",
    )
    write_field(CASE / "0/p", [1, 2, 3, 4], boundary="ends { type slip; } walls { type empty; }")
    write_field(CASE / "0/d", np.arange(20) // 4, place="point")
    with pytest.warns(DaskRomWarning, match="no values of p on the patch 'ends'"):
        run = ingested(CASE, block="ends")
    assert (run.U.values.tolist(), run.p.values.tolist()) == ([[1, 2, 3]] * 2, [1, 4])
    assert np.array_equal(run.d, run.x)
    assert not ingested(CASE, block="walls").U.any()


def test_a_cloud_is_a_block():
    write_case(CASE, (0, 1))
    foam_file(CASE / "1/lagrangian/dust/positions", "Cloud", "2 ( (0.1 0.2 0.3) 0 (1.5 0 0) 1 )")
    foam_file(CASE / "1/lagrangian/dust/d", "scalarField", listed([0.1, 0.7]))
    with pytest.warns(DaskRomWarning, match="lagrangian/dust is a cloud"):
        ingested(CASE)
    with pytest.warns(DaskRomWarning, match="times before 1 have no cloud"):
        run = ingested(CASE, block="dust")
    assert (run.x.values.tolist(), run.d.values.tolist()) == ([0.1, 1.5], [0.1, 0.7])


@needs_openfoam
def test_probes_and_forces_of_a_real_run():
    shutil.copytree(ROOT / "examples/openfoam/case", CASE)
    for file in (CASE / "0/U", CASE / "constant/transportProperties"):
        file.write_text(file.read_text().replace("{{nu}}", "0.03").replace("{{speed}}", "1"))
    configure("""endTime 0.4; functions {
        probes { type probes; libs ("libsampling.so"); fields (U p);
                 probeLocations ((0.05 0.05 0.05) (9 9 9)); }
        forces { type forces; libs ("libforces.so"); patches (walls); rho rhoInf; rhoInf 1;
                 CofR (0 0 0); } }""")
    openfoam("./Allrun")
    cells = ingested(CASE, variables=["U[-1]", "p[-1]"]).load()
    for name in ("U", "p"):
        probes = ingested(CASE / "postProcessing/probes/0" / name)
        assert np.allclose(probes.time, 0.02 * np.arange(1, 21))
        assert np.array_equal(probes[name][-1, 0], cells[name][0])
        assert probes[name][:, 1].isnull().all()
        assert probes.x.values.tolist() == [0.05, 9]
    forces = ingested(CASE / "postProcessing/forces/0/force.dat")
    assert np.allclose(forces.total_y, forces.pressure_y + forces.viscous_y)
    assert forces.sizes == {"time": 20} and forces.viscous_x.min() > 0


def test_logs_as_other_versions_write_them():
    header = "# Forces\n# Time forces(pressure viscous) moments(pressure viscous) areaAverage(U)\n"
    row = "((1 2 3) (4 5 6)) ((7 8 9) (10 11 12))\t(13 14 15)"
    for start in (0, 2):
        (folder := Path(f"postProcessing/forces/{start}")).mkdir(parents=True)
        (folder / "forces.dat").write_text(f"{header}{start + 1} {row}\n{start + 2} {row}\n")
    with pytest.warns(DaskRomWarning, match="forces/2/forces.dat.*'forces/{time}/forces.dat'"):
        ingested("postProcessing/forces/0/forces.dat")
    run = ingested("postProcessing/forces/{time}/forces.dat")
    assert run.time.values.tolist() == [1, 2, 3, 4]
    names = ("forces_viscous_x", "moments_pressure_z", "areaAverage(U)_y")
    assert [run[name].values[0] for name in names] == [4, 9, 14]


def test_runs_must_agree_in_the_dimensions_of_what_is_read():
    for a, powers in enumerate(("0 2 -2 0 0", "0 2 -2 0 0 0 0", "1 -1 -2 0 0 0 0")):
        write_case(Path(f"a{a}"), (1,))
        write_field(file := Path(f"a{a}/1/p"), "uniform 1")
        file.write_text(file.read_text().replace("0 0 0 0 0 0 0", powers))
    assert dask_rom.ingest("a{a}/case.foam", "s.zarr", variables=["T"]).sizes["run"] == 3
    with pytest.raises(DaskRomError, match=r"'p' differ.*a2.*\[0 2 -2\]' against '\[1 -1 -2\]"):
        dask_rom.ingest("a{a}/case.foam", "t.zarr")


def test_folders_and_fields_that_are_passed_over_are_named():
    write_case(CASE, (0, 1), decomposed=True)
    write_field(CASE / "0/grad(T)", "uniform 1")
    with pytest.warns(DaskRomWarning, match=r"grad\(T\) is not in the processor folders"):
        ingested(CASE)
    write_case(whole := Path("whole"))
    write_field(whole / "0.50/T", "uniform 1")
    with pytest.warns(DaskRomWarning, match="0.50 repeats another's time"):
        assert np.array_equal(ingested(whole)["T"][1], temperature(range(4), 0.5))
