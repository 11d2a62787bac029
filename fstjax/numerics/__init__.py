"""Lattices, kinks, small matrices and loops. Nothing here knows of finance."""
