"""The sweep itself, compiled by numba, in whitened units. Start at `sweep`, with `tables` at hand.

The loops are written out, since numba is slow to compile NumPy's functions and calls to LAPACK.
"""
