"""Bending one mesh onto another, and carrying fields between them."""
