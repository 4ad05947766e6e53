"""A compiler for PyTensor graphs that takes no time: it records them as a list of scalar steps.

The kernel that replays the steps is the same for every model, so it is compiled only once for each
installation. The tape knows nothing of the twin, and serves anybody's PyMC model.

    compiler      a PyMC model -> programs, with `cross_products` for normal likelihoods
    recorder      walks the graph, by the rules of `operations`, `scalars` and `matrices`
    traced        the arrays that those rules work on
    steps         the list of steps, which becomes a `program` that the `kernel` runs
    confirmation  compares the programs with PyTensor, before sampling and after
    chains        nutpie on a program, after a test of the private interface between them

It departs from NumPy's arithmetic in one way: a constant zero times anything, even NaN, is zero.
"""


class Unrecordable(Exception):
    """Why the tape cannot serve a model, as a clause."""
