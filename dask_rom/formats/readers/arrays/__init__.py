"""Readers of binary formats that hold arrays, and no mesh."""
