"""Arithmetic on vectors of four chains, and on small matrices."""
