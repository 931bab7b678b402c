"""Local paths under Windows' rules, which stand in for Windows itself."""

import ntpath
from pathlib import PureWindowsPath
from types import SimpleNamespace

from dask_rom.ingestion.pipeline.matching import row_of_file, rows_by_file
from dask_rom.store import location


def test_backslashes_part_folders(monkeypatch):
    windows = SimpleNamespace(**vars(location.os) | {"path": ntpath, "sep": "\\"})
    monkeypatch.setattr(location, "os", windows)
    monkeypatch.setattr(location, "PurePath", PureWindowsPath)
    file = location.Location.of(r"C:\cases\a\case.foam")
    assert (file.name, file.parent.url) == ("case.foam", "C:/cases/a")
    assert (file.parent.parent.parent / "b").url == "C:/b"
    assert file.sibling("p.json").url == "C:/cases/a/p.json"
    assert row_of_file(rows_by_file([r"b\case.foam", r"a\case.foam"]), file) == 1
