"""The sweep itself, compiled by numba. Everything here is in whitened units."""
