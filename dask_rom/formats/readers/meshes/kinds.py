"""The mesh formats: how their files are named, and which of VTK's readers takes each."""

import re
from dataclasses import dataclass
from pathlib import Path

_TIME_FOLDER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?")
_EXODUS_PIECE = re.compile(r"(.+\.(?:e|exo|ex2|exii))\.(\d{1,6})\.(\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class Kind:
    """A format."""

    #: The reader's module in ``vtkmodules``, and its class.
    reader: str
    suffixes: tuple[str, ...]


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
    "foam": Kind("vtkIOParallel.vtkPOpenFOAMReader", (".foam", ".openfoam")),
    "xdmf": Kind("vtkIOXdmf2.vtkXdmfReader", (".xdmf", ".xmf")),
    "exodus": Kind("vtkIOExodus.vtkExodusIIReader", (".e", ".exo", ".ex2", ".exii")),
    "cgns": Kind("vtkIOCGNSReader.vtkCGNSReader", (".cgns",)),
    "ensight": Kind("vtkIOEnSight.vtkGenericEnSightReader", (".case", ".encas")),
    "tecplot": Kind("vtkIOGeometry.vtkTecplotReader", (".tec", ".tp", ".dat")),
    "fluent": Kind("vtkIOGeometry.vtkFLUENTReader", (".cas",)),
    "fluent_hdf5": Kind("vtkIOFLUENTCFF.vtkFLUENTCFFReader", (".cas.h5", ".dat.h5")),
}
#: XML files that hold a mesh themselves, and those that list other files.
XML_MESHES = ("vtu", "vtp", "vti", "vtr", "vts")
XML_LISTS = ("pvtk", "pvtu", "pvtp", "pvti", "pvtr", "pvts", "vtm", "vtpd", "vtpc")


def kind_by_name(name: str) -> str | None:
    """Return the format that a file's name suggests. The longest suffix decides."""
    if exodus_pieces(name):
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
    if not (match := _EXODUS_PIECE.fullmatch(name)):
        return []
    return [f"{match[1]}.{match[2]}.{i:0{len(match[3])}d}" for i in range(int(match[2]))]


def is_time_folder(name: str) -> bool:
    """Return whether OpenFOAM would take this name for a time."""
    return bool(_TIME_FOLDER.fullmatch(name))


def is_processor(name: str) -> bool:
    """Return whether this names the folder of one part of a decomposed OpenFOAM case."""
    return bool(re.fullmatch(r"processor\d+", name))


def foam_times(folder: Path) -> dict[float, Path]:
    """Return the folder of each time in an OpenFOAM case or processor folder."""
    return {float(item.name): item for item in folder.glob("*/") if is_time_folder(item.name)}
