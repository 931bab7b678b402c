"""Draw the manual's pictures into docs/pictures.

python docs/make_pictures.py [NAME...]

It needs the extra "test", 5 GB of disk for "schnakenberg", Chromium for "tutorial", and OpenFOAM
for "gallery". The charts take their figures from the manual's own tables.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyvista
import xarray as xr
from matplotlib.patches import Rectangle

import dask_rom

DOCS = Path(__file__).parent
PICTURES = DOCS / "pictures"
TIME, SPACE, CORE, RAW = "#f2b134", "#4f9fd1", "#d1495b", "#c9ced6"

#: Each script's picture, as it names it and as the manual does.
GALLERY = {
    "turing.py": ("turing", "turing"),
    "new_design.py": ("new_design", "new_design"),
    "input_field.py": ("input_field", "input_field"),
    "openfoam/run.py": ("comparison", "openfoam"),
    "calibration.py": ("drift", "drift"),
    "bucket_and_cluster.py": ("tasks", "tasks"),
}


def save(figure, name):
    figure.savefig(PICTURES / f"{name}.png", dpi=100)
    plt.close(figure)


def board(width, height):
    figure, axes = plt.subplots(figsize=(width, height), layout="constrained")
    axes.set(xlim=(0, width), ylim=(0, height))
    axes.axis("off")
    return figure, axes


def box(axes, x, y, width, height, colour, text=""):
    axes.add_patch(Rectangle((x, y), width, height, facecolor=colour, edgecolor="0.25"))
    axes.text(x + width / 2, y + height / 2, text, ha="center", va="center", fontsize=9)


def arrow(axes, start, end):
    axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": "0.25"})


def headings(axes, y, texts):
    for x, text in texts.items():
        axes.text(x, y, text, ha="center", va="top", fontsize=10)


def compression(_folder):
    figure, axes = board(10, 4)
    for run, y in enumerate((2.3, 1.25, 0.2), 1):
        box(axes, 0.1, y, 1.7, 0.85, RAW, f"run {run}\ntime × space")
        arrow(axes, (1.85, y + 0.42), (2.4, y + 0.42))
        box(axes, 2.45, y, 0.15, 0.85, TIME)
        box(axes, 2.68, y + 0.7, 0.15, 0.15, CORE)
        box(axes, 2.91, y + 0.7, 1.4, 0.15, SPACE)
        arrow(axes, (4.35, y + 0.42), (4.95, 1.68 + (2 - run) * 0.3))
        box(axes, 5.4, 2.45 - 0.45 * run, 0.3, 0.3, CORE, str(run))
    box(axes, 5.02, 1.1, 0.3, 1.2, TIME)
    box(axes, 5.78, 2.0, 1.4, 0.3, SPACE, "space modes")
    axes.text(5.17, 1.7, "time modes", rotation=90, ha="center", va="center", fontsize=9)
    axes.text(5.8, 1.45, "a core for\neach run", va="center", fontsize=9)
    arrow(axes, (6.7, 1.45), (7.3, 1.45))
    box(axes, 7.35, 1.3, 0.3, 0.3, "white", "?")
    arrow(axes, (7.7, 1.45), (8.15, 1.45))
    box(axes, 8.2, 1.05, 1.7, 0.85, RAW, "the new run")
    texts = {
        0.95: "The snapshots\nare read in blocks",
        3.4: "Level I: each run gets\nits own few modes",
        6.0: "Level II: all the runs\nshare their modes",
        8.6: "Predicting: a new core,\ntimes the modes",
    }
    headings(axes, 3.9, texts)
    save(figure, "compression")


def cluster(_folder):
    figure, axes = board(10, 4.4)
    workers = ["#f6d55c", "#8fd0c0", "#b9a7e0"]
    for row, y in enumerate((2.55, 1.75, 0.95)):
        axes.text(0.55, y + 0.25, f"run {row + 1}", ha="right", va="center", fontsize=9)
        for block in range(4):
            box(axes, 0.65 + 0.5 * block, y, 0.5, 0.5, workers[(4 * row + block) % 3])
        arrow(axes, (2.7, y + 0.25), (3.2, y + 0.25))
        box(axes, 3.25, y + 0.15, 0.2, 0.2, CORE)
        arrow(axes, (3.5, y + 0.25), (4.0, 2.0 + (1 - row) * 0.2))
    box(axes, 4.05, 1.75, 0.7, 0.5, CORE, "model")
    axes.text(1.65, 0.85, "time →", ha="center", va="top", fontsize=9)
    for tile in range(6):
        box(axes, 5.9 + 0.6 * tile, 1.95, 0.6, 1.1, workers[tile % 3])
        arrow(axes, (6.2 + 0.6 * tile, 1.9), (6.2 + 0.6 * tile, 1.35))
        box(axes, 5.9 + 0.6 * tile, 1.05, 0.6, 0.25, SPACE)
    axes.text(5.8, 2.5, "snapshots", rotation=90, ha="right", va="center", fontsize=9)
    axes.text(7.7, 3.1, "nodes →", ha="center", va="bottom", fontsize=9)
    axes.text(
        7.7, 0.95, "the space modes stay in tiles, in a store", ha="center", va="top", fontsize=9
    )
    texts = {
        2.4: "On a grid, a task compresses a block of snapshots;\nthe small results are merged",
        7.7: "On a large mesh, a task takes a tile of nodes;\nno process holds a whole mode",
    }
    headings(axes, 4.2, texts)
    for number, colour in enumerate(workers):
        box(axes, 3.2 + 1.2 * number, 0.05, 1.1, 0.3, colour, f"worker {number + 1}")
    save(figure, "cluster")


def alignment(_folder):
    def front(speeds):
        axes = {"time": np.linspace(0, 1, 61), "x": np.linspace(0, 1, 300)}
        runs = xr.Dataset(coords={"speed": ("run", speeds), **axes})
        return runs.assign(u=np.tanh((runs.x - 0.1 - runs.speed * runs.time) / 0.02))

    runs, truth = front([0.3, 0.5, 0.7, 0.9]), front([0.6]).u.isel(run=0, time=45)
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.2), sharey=True, layout="constrained")
    titles = {"interpolation": "Interpolated at equal times", "aligned": "Aligned first"}
    for axes, (predictor, title) in zip(panels, titles.items(), strict=True):
        predicted = dask_rom.fit(runs, predictor=predictor).predict({"speed": 0.6}).u.isel(time=45)
        axes.plot(
            runs.x,
            runs.u.isel(time=45).transpose("x", "run"),
            color="0.75",
            label=["the runs", *[None] * 3],
        )
        axes.plot(runs.x, truth, "k", label="the truth")
        axes.plot(runs.x, predicted, "--", color=CORE, linewidth=2, label="the prediction")
        axes.set(title=title, xlabel="x")
    panels[0].legend(loc="upper left")
    save(figure, "alignment")


def schnakenberg(folder):
    study = dask_rom.Study.load("schnakenberg")
    runs = dask_rom.simulate(study, folder / "runs.zarr")
    test = dask_rom.simulate(study, folder / "test.zarr", points=study.test_points)
    truth = test.u[0, -1].values
    frames = {"The solver": truth}
    choices = {
        "The paper's method": {"method": "paper"},
        "Learned dynamics": {"predictor": "dynamics"},
    }
    for title, options in choices.items():
        frames[title] = dask_rom.fit(runs, **options).predict(study.test_points[0]).u[-1].values
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.1), layout="constrained")
    for axes, (title, frame) in zip(panels, frames.items(), strict=True):
        image = axes.imshow(frame.T, origin="lower", vmin=truth.min(), vmax=truth.max())
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=panels, label="u")
    figure.suptitle(
        "The Schnakenberg pattern at d_uv = 0.65 and t = 5, from five other runs", fontsize=11
    )
    save(figure, "schnakenberg")


def tutorial(folder):
    """Run the tutorial's own commands, and keep what they draw."""
    for line in re.findall(r"^\$ (.*)", (DOCS / "tutorial.md").read_text(), re.MULTILINE):
        program, *words = shlex.split(line)
        start = [DOCS.parent / words.pop(0)] if program == "python" else ["-m", "dask_rom"]
        subprocess.run([sys.executable, *start, *words], cwd=folder, check=True)
    for name in ("calibration", "sensitivity"):
        shutil.copy(folder / name / f"{name}.png", PICTURES)
    series = pyvista.get_reader(folder / "plate/prediction.pvd")
    series.set_active_time_value(series.time_values[-1])
    mesh = series.read()[0]
    figure, panels = plt.subplots(1, 2, figsize=(10, 2.6), layout="constrained")
    for axes, name in zip(panels, ("T", "T_std"), strict=True):
        triangles = mesh.cells.reshape(-1, 4)[:, 1:]
        image = axes.tripcolor(
            *mesh.points[:, :2].T, triangles, mesh[name], shading="gouraud", cmap="inferno"
        )
        axes.set(title=name, aspect="equal", xlim=(0, 2), ylim=(0, 1))
        figure.colorbar(image, ax=axes, shrink=0.8)
    save(figure, "plate")
    flags = (
        "headless no-sandbox hide-scrollbars disable-background-networking disable-component-update"
    )
    browser = [
        shutil.which("chromium") or shutil.which("google-chrome"),
        *(f"--{flag}" for flag in flags.split()),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={folder / 'profile'}",
        "--window-size=1200,1250",
        f"--screenshot={PICTURES / 'report.png'}",
    ]
    subprocess.run([*browser, (folder / "report.html").as_uri()], check=True)


def table(page, corner):
    """Return the column names, and the figures by row, of the table with this first heading."""
    text = (DOCS / page).read_text()
    lines = text[text.index(f"| {corner} |") :].split("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip(" `") for cell in line.strip("|").split("|")] for line in lines)
    return header[1:], {row[0].replace("`", ""): [float(cell) for cell in row[1:]] for row in rows}


def bars(name, columns, rows, label):
    figure, axes = plt.subplots(figsize=(10, 3.4), layout="constrained")
    width = 0.8 / len(rows)
    for number, (row, values) in enumerate(rows.items()):
        is_ours = row.startswith("dask_rom")
        colours = (
            plt.cm.Reds(0.8 - 0.22 * number) if is_ours else plt.cm.Blues(1.15 - number / len(rows))
        )
        axes.bar(np.arange(len(columns)) + number * width, values, width, label=row, color=colours)
    axes.set_xticks(np.arange(len(columns)) + 0.4 - width / 2, columns)
    axes.set(yscale="log", ylabel=label)
    figure.legend(loc="outside right center", fontsize=9)
    save(figure, name)


def gallery(folder):
    for script, (drawn, name) in GALLERY.items():
        subprocess.run(
            [sys.executable, DOCS.parent / "examples" / script, folder / name], check=True
        )
        shutil.copy(folder / name / f"{drawn}.png", PICTURES / f"{name}.png")


def charts(_folder):
    bars("errors", *table("accuracy.md", "Error of u"), "error (lower is better)")
    bars("seconds", *table("performance.md", "Seconds for one field"), "seconds (lower is better)")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dask_rom.DaskRomWarning)
    for draw in (compression, cluster, alignment, schnakenberg, tutorial, gallery, charts):
        if draw.__name__ in (sys.argv[1:] or [draw.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                draw(Path(scratch))
