"""The requests that each kind of storage needs, behind one base class."""
