"""A compiler for PyTensor graphs that takes no time: it records them as a list of scalar steps.

The kernel that replays the steps is the same for every model, so it is compiled only once for each
installation. The tape knows nothing of the twin, and serves anybody's PyMC model.
"""
