"""Tucker decompositions of arrays in memory and in blocks."""
