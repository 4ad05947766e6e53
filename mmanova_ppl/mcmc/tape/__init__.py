"""Reverse-mode differentiation of a PyTensor graph, with no wait for a compiler.

The graph is recorded once as a Wengert list, or tape. Every number has a "slot", its index in one
array v. The point fills the first slots, constants the next, and each "step" one more:

    v_s = Σ_p v_left(p) v_right(p)    or    v_s = f(v_left, v_right)

The last slot is the log density. Run backwards, the steps give the adjoints ∂ v_last / ∂ v_s, of
which the first are the gradient. The kernel that does so is the same for every model, so it is
compiled once for each installation. The tape serves anybody's PyMC model. In the order of the work:

    compiler        a PyMC model -> a program for its log density, and one for its outputs
    recorder        walks the graph, and applies a rule to each node that depends on the point
    operations      the rules for arrays: indexing, sums, products and solves
    scalars         the rules for functions of each entry
    matrices        Cholesky factors, substitution and elimination, written out as steps
    cross_products  a normal likelihood from XᵀX and XᵀY, at a cost that does not grow with the rows
    traced          the arrays that the rules work on: sums of products, recorded when needed
    steps           the tape itself, and the removal of steps that nothing needs
    program         a finished tape, and the work space that runs it
    kernel          the forward and the reverse pass
    confirmation    compares the programs with PyTensor, before sampling and after
    chains          nutpie on a program, after a test of the private interface between them

It departs from NumPy's arithmetic in one way: a constant zero times anything, even NaN, is zero.
"""


class Unrecordable(Exception):
    """Why the tape cannot serve a model, as a clause."""
