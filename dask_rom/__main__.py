"""``python -m dask_rom`` is the ``dask-rom`` command."""

from dask_rom.cli.main import main

if __name__ == "__main__":
    main()
