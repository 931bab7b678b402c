"""Opening each format as VTK's data sets. Runs in VTK's process.

VTK's own readers are used where they give what the file holds. For OpenFOAM, Tecplot, Exodus and
XDMF they do not, and the module of each says what is done instead.
"""
