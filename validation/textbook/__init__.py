"""Models that are not this package's, each with a sampler in which mistakes can be planted.

Each file has `model()` in PyMC, `sample(rng, draws, mistake=None)` in NumPy, and `MISTAKES`.
The data are simulated.
"""
