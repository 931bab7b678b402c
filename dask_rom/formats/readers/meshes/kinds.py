"""The mesh formats: how their files are named, and what opens each."""

import re
from dataclasses import dataclass
from pathlib import Path

_TIME_FOLDER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?")
#: A run goes on in ``out.e-s002`` after a restart, and ``out.e.4.0`` is the first of four pieces.
EXODUS_NAME = re.compile(
    r"(?P<run>.+\.(?:e|exo|ex2|exii))(?P<part>-s\.?\d+)?(?:\.(?P<count>\d{1,6})\.(?P<piece>\d+))?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Kind:
    """A format."""

    #: The module in ``vtkmodules`` and the class of VTK's reader, if that is used.
    reader: str
    suffixes: tuple[str, ...]
    #: The module in `openers`, and its class.
    opener: str = "plain.PlainFile"
    #: The packages that it needs beside VTK.
    needs: tuple[str, ...] = ()


KINDS = {
    "vtk": Kind("vtkIOLegacy.vtkDataSetReader", (".vtk",)),
    "pvtk": Kind("vtkIOParallel.vtkPDataSetReader", (".pvtk",)),
    "vtu": Kind("vtkIOXML.vtkXMLUnstructuredGridReader", (".vtu",)),
    "vtp": Kind("vtkIOXML.vtkXMLPolyDataReader", (".vtp",)),
    "vti": Kind("vtkIOXML.vtkXMLImageDataReader", (".vti",)),
    "vtr": Kind("vtkIOXML.vtkXMLRectilinearGridReader", (".vtr",)),
    "vts": Kind("vtkIOXML.vtkXMLStructuredGridReader", (".vts",)),
    "pvtu": Kind("vtkIOXML.vtkXMLPUnstructuredGridReader", (".pvtu",)),
    "pvtp": Kind("vtkIOXML.vtkXMLPPolyDataReader", (".pvtp",)),
    "pvti": Kind("vtkIOXML.vtkXMLPImageDataReader", (".pvti",)),
    "pvtr": Kind("vtkIOXML.vtkXMLPRectilinearGridReader", (".pvtr",)),
    "pvts": Kind("vtkIOXML.vtkXMLPStructuredGridReader", (".pvts",)),
    "vtm": Kind("vtkIOXML.vtkXMLMultiBlockDataReader", (".vtm", ".vtmb")),
    "vtpd": Kind("vtkIOXML.vtkXMLPartitionedDataSetReader", (".vtpd",)),
    "vtpc": Kind("vtkIOXML.vtkXMLPartitionedDataSetCollectionReader", (".vtpc",)),
    "vtkhdf": Kind("vtkIOHDF.vtkHDFReader", (".vtkhdf", ".hdf", ".h5", ".hdf5")),
    "foam": Kind("vtkIOGeometry.vtkOpenFOAMReader", (".foam", ".openfoam"), "foam_case.FoamCase"),
    "xdmf": Kind("vtkIOXdmf2.vtkXdmfReader", (".xdmf", ".xmf"), "xdmf.XdmfFile", ("h5py", "lxml")),
    "exodus": Kind(
        "vtkIOExodus.vtkExodusIIReader",
        (".e", ".exo", ".ex2", ".exii"),
        "exodus.ExodusFile",
        ("netCDF4",),
    ),
    "cgns": Kind("vtkIOCGNSReader.vtkCGNSReader", (".cgns",), needs=("h5py",)),
    "ensight": Kind("vtkIOEnSight.vtkGenericEnSightReader", (".case", ".encas")),
    "tecplot": Kind("", (".tec", ".tp", ".dat"), "tecplot.TecplotFile"),
    "fluent": Kind("vtkIOGeometry.vtkFLUENTReader", (".cas",)),
    "fluent_hdf5": Kind(
        "vtkIOFLUENTCFF.vtkFLUENTCFFReader", (".cas.h5", ".dat.h5"), needs=("h5py",)
    ),
}
#: XML files that hold a mesh themselves, and those that list other files.
XML_MESHES = ("vtu", "vtp", "vti", "vtr", "vts")
XML_LISTS = ("pvtk", "pvtu", "pvtp", "pvti", "pvtr", "pvts", "vtm", "vtpd", "vtpc")
#: Release 0.2 read the nodes of these in single precision, and of all but Exodus the fields too.
ONCE_ROUNDED = ("foam", "tecplot", "xdmf", "exodus")


def kind_by_name(name: str) -> str | None:
    """Return the format that a file's name suggests. The longest suffix decides."""
    if EXODUS_NAME.fullmatch(name):
        return "exodus"
    matches = [
        (len(suffix), key)
        for key, kind in KINDS.items()
        for suffix in kind.suffixes
        if name.lower().endswith(suffix)
    ]
    return max(matches)[1] if matches else None


def exodus_pieces(name: str) -> list[str]:
    """Return the names of all the pieces, if this is one such as ``out.e.4.0``."""
    if not (match := EXODUS_NAME.fullmatch(name)) or not match["count"]:
        return []
    stem, digits = name[: match.start("piece")], len(match["piece"])
    return [f"{stem}{i:0{digits}d}" for i in range(int(match["count"]))]


def is_time_folder(name: str) -> bool:
    """Return whether OpenFOAM would take this name for a time."""
    return bool(_TIME_FOLDER.fullmatch(name))


def is_processor(name: str) -> bool:
    """Return whether this names the folder of one part of a decomposed OpenFOAM case."""
    return bool(re.fullmatch(r"processor\d+", name))


def foam_times(folder: Path) -> dict[float, Path]:
    """Return the folder of each time in an OpenFOAM case or processor folder."""
    # Of 0.5 and 0.50 the shorter wins, whatever the order of the listing.
    found = sorted(folder.glob("*/"), key=lambda item: (-len(item.name), item.name))
    return {float(item.name): item for item in found if is_time_folder(item.name)}
