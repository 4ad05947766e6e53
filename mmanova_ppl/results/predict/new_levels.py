"""Standard normal draws for levels that the table did not have."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from mmanova_ppl.design.rows.cells import number_combinations
from mmanova_ppl.support.arrays import Floats, Integers


def members(columns: Sequence[Integers], length: int) -> list[Integers]:
    """The positions of each combination of codes."""
    numbers = number_combinations(columns, length)[0]
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def _centred_noise(
    rng: np.random.Generator, codes: Integers, sizes: Integers, shape: tuple[int, ...]
) -> Floats:
    """Some cells of a grid of normals that is centred along each axis, without the whole grid."""
    places = [np.unique(column, return_inverse=True)[1] for column in codes.T]
    grid = tuple(int(place.max()) + 1 for place in places)
    noise = rng.standard_normal(grid + shape)
    for axis, (used, size) in enumerate(zip(grid, sizes, strict=True)):
        # The symmetric square root of I - J/size on the `used` labels.
        noise -= (1 - np.sqrt(1 - used / size)) * noise.mean(axis=axis, keepdims=True)
    return noise[tuple(places)]


def exchangeable_noise(
    rng: np.random.Generator,
    outer: Integers,
    codes: Integers,
    sizes: Integers,
    shape: tuple[int, ...],
) -> Floats:
    """New cells of a batch, measured from the means of its observed levels, (cell, *shape).

    Along a centred factor with n observed labels, levels less their observed mean have
    covariance I - J/n among observed labels, I + J/n among new ones, and none between the
    two. A cell's covariance is the product of these over the centred factors.

    Args:
        outer: Each cell's combination of the factors that are not centred.
        codes: (cell, centred factor). A code of `sizes` or more is a new label.
    """
    noise = np.zeros((len(outer), *shape))
    is_new = codes >= sizes
    for alike in members(list(is_new.T), len(outer)):
        old, new = (np.flatnonzero(is_new[alike[0]] == state).tolist() for state in (False, True))
        for count in range(len(new) + 1):
            # Expanding the product of (I + J/n) gives one part for each set of shared means.
            for shared in combinations(new, count):
                own = [codes[alike, axis] for axis in new if axis not in shared]
                weight = np.prod(sizes[list(shared)]) ** -0.5
                for group in members([outer[alike], *own], len(alike)):
                    cells = alike[group]
                    noise[cells] += weight * _centred_noise(
                        rng, codes[cells][:, old], sizes[old], shape
                    )
    return noise
