"""What the sweep's routines stand on: packed tables, and NumPy's random numbers."""

import copy
import pickle

import numba
import numpy as np
import pytest

from mmanova_ppl.gibbs.compiled.packing import Packed
from mmanova_ppl.gibbs.compiled.tables import Errors, Record, Sparse, Spectrum, State
from mmanova_ppl.support.variates import chi_square, normal, uniform


def test_the_random_numbers_are_numpys_own():
    @numba.njit
    def draw(rng):
        return uniform(rng), normal(rng), chi_square(rng, 0.7), chi_square(rng, 9)

    ours, theirs = np.random.default_rng(1), np.random.default_rng(1)
    for _ in range(100):
        expected = theirs.random(), theirs.normal(), theirs.chisquare(0.7), theirs.chisquare(9)
        assert draw(ours) == expected


def record():
    shapes = (2, 3, 4, 5), (1, 1, 2, 2), (3, 2, 4), (2, 0, 3)
    return Record(*(np.random.default_rng(1).random(shape) for shape in shapes))


@numba.njit
def add_to_last(table):
    table.coefficients[2, 1, 3] += table.roots[1, 2, 3, 4]
    return table.thetas.shape


def test_compiled_code_reads_and_writes_a_packed_table():
    table = record()
    assert add_to_last(Packed(table)) == (2, 0, 3)
    assert table.coefficients[2, 1, 3] == record().coefficients[2, 1, 3] + table.roots[1, 2, 3, 4]


def test_integers_and_inner_tuples_are_packed():
    @numba.njit
    def read(table):
        return table.block, table.gradients.columns[1], table.gradients.values[1], table.bins[0]

    starts = np.zeros(2, np.uint64)
    rows = Sparse(starts, starts, np.array([4, 7], np.uint32), np.array([0.5, 1.5]))
    assert read(Packed(Spectrum(-1, 2, rows, np.zeros(0), np.array([9]), 1))) == (-1, 7, 1.5, 9)


def test_a_table_may_hold_another():
    matrix, stack = np.zeros((1, 1)), np.zeros((1, 1, 1))
    errors = Errors(np.array([3.0, 8.0]), matrix, stack, matrix, stack)
    read = numba.njit(lambda state: state.errors.n_rows[1])
    assert read(Packed(State(matrix, stack, stack, matrix, matrix, errors))) == 8


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_has_arrays_of_its_own(clone):
    original = Packed(record())
    other = clone(original)
    add_to_last(other)
    assert (original.table.coefficients == record().coefficients).all()
    assert (other.table.coefficients != record().coefficients).sum() == 1


@pytest.mark.parametrize("spoil", [np.float32, np.transpose, np.ravel])
def test_an_array_of_another_kind_is_refused(spoil):
    with pytest.raises(TypeError, match="contiguous array"):
        Packed(record()._replace(roots=spoil(record().roots)))
