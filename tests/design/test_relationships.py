"""Pedigrees and genomic matrices, against the textbook's recursions."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import design_of

import mmanova_ppl as mm
from mmanova_ppl import genomic_relationship, pedigree


def random_parents(n, rng):
    """Animals 1 to n, each after its parents, with 0 for an unknown one."""
    parents = rng.integers(0, np.arange(1, n + 1)[:, None], (n, 2)) * (rng.random((n, 2)) < 0.85)
    parents[1] = 1, 0
    return pd.DataFrame({"id": np.arange(1, n + 1), "sire": parents[:, 0], "dam": parents[:, 1]})


def tabular(table):
    """A by the tabular method."""
    matrix = np.zeros((len(table) + 1,) * 2)
    for animal, sire, dam in table.to_numpy():
        matrix[animal, :animal] = matrix[:animal, animal] = (matrix[sire] + matrix[dam])[
            :animal
        ] / 2
        matrix[animal, animal] = 1 + matrix[sire, dam] / 2
    labels = table.id.astype(str).to_list()
    return pd.DataFrame(matrix[1:, 1:], labels, labels)


def records(animals, repeats=1):
    animals = np.repeat(animals, repeats)
    return pd.DataFrame({"id": animals, "y": np.sin(np.arange(len(animals)) ** 2)})


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 10**6), st.integers(6, 150))
def test_any_order_gives_the_tabular_matrix_and_its_inverse(seed, n):
    rng = np.random.default_rng(seed)
    table = random_parents(n, rng)
    source = pedigree(table.sample(frac=1, random_state=seed))
    recorded = np.unique([1, 2, *rng.choice(table.id, n // 2)])
    design = design_of("y ~ C(id)", records(recorded), relationship={"id": source})
    term = design.term("id")
    labels = [label for (label,) in design.level_labels(term)]
    assert [int(label) for label in np.array(labels)[term.observed]] == list(recorded)
    expected = tabular(table).loc[labels, labels].to_numpy()
    assert term.n_levels == n
    np.testing.assert_allclose(np.asarray(term.relationship), expected, atol=1e-12)
    np.testing.assert_allclose(term.relationship.inverse() @ expected, np.eye(n), atol=1e-9)
    factor = term.relationship.correlate(np.eye(n))
    np.testing.assert_allclose(factor @ factor.T, expected, atol=1e-12)
    np.testing.assert_allclose(source.inbreeding[labels], expected.diagonal() - 1, atol=1e-12)


FULL_SIBS_MATED = [(1, 0, 0), (2, 0, 0), (3, 1, 2), (4, 1, 2), (5, 3, 4), (6, 5, 0)]


@pytest.mark.parametrize(
    "text",
    [
        "id,sire,dam\n1,0,0\n2,0,0\n3,1,2\n4,1,2\n5,3,4\n6,5,0\n",
        "id,sire,dam\n6,5,NA\n5,3,4\n4,1,2\n3,1,2\n3,1,2\n",
        "id;sire;dam;sex\n3;1.0;2.0;m\n4;1.0;2.0;f\n5;3.0;4.0;m\n6;5.0;;f\n1;;;m\n",
        '"","id","sire","dam"\n"1",3,1,2\n"2",4,1,2\n"3",5,3,4\n"4",6,5,.\n',
        "1 0 0\n2 0 0\n3 1 2\n4 1 2\n5 3 4\n6 5 0\n",
        "1,,\n2,,\n3,1,2\n4,1,2\n5,3,4\n6,5,\n",
        "3 1 2\n4 1 2\n5 3 4\n6 5 0\n",
    ],
    ids=range(7),
)
def test_files_as_people_keep_them(tmp_path, text):
    (tmp_path / "pedigree.txt").write_text(text)
    expected = tabular(pd.DataFrame(FULL_SIBS_MATED, columns=["id", "sire", "dam"]))
    found = pedigree(tmp_path / "pedigree.txt").matrix(range(1, 7))
    np.testing.assert_allclose(found, expected)
    assert found.loc["5", "5"] == pytest.approx(1.25)


def test_text_labels_named_columns_and_an_animal_called_zero():
    table = pd.DataFrame(
        {"mum": [None, "Bo", "Bo"], "name": ["Bo", "Al", "Cy"], "dad": ["", "0", "NA"]}
    )
    found = pedigree(table, animal="name", parents=["dad", "mum"])
    assert (len(found), found.matrix().loc["Al", "Cy"]) == (3, pytest.approx(0.25))
    from_zero = pd.DataFrame({"id": [0, 1, 2], "sire": [-1, -1, 0], "dam": [-1, -1, 1]})
    assert pedigree(from_zero).matrix().loc["0", "2"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "lines, message",
    [
        (
            [(1, 6, 0), *FULL_SIBS_MATED[1:]],
            "loop: `.` is its own ancestor, through `.`, `.` and `.`",
        ),
        ([*FULL_SIBS_MATED, (7, 7, 0)], r"loop: `7` is its own ancestor\."),
        ([*FULL_SIBS_MATED, (5, 1, 4)], "lists `5` twice with different parents"),
        ([*FULL_SIBS_MATED, (np.nan, 1, 4)], "parents but no animal"),
        (FULL_SIBS_MATED[:2], "No animal of the pedigree has a parent"),
        ([(1, 2), (3, 4)], "one for each of its two parents"),
    ],
)
def test_a_faulty_pedigree_names_the_animal(lines, message):
    with pytest.raises(mm.MmanovaError, match=message):
        pedigree(pd.DataFrame(lines))


@pytest.fixture(scope="module")
def family():
    return pd.DataFrame(FULL_SIBS_MATED, columns=["id", "sire", "dam"])


def test_a_permanent_environment_has_only_the_animals_with_records(family):
    options = {"relationship": {"id": pedigree(family)}}
    design = design_of("y ~ (1|id) + (1|ide(id))", records([3, 4, 5, 9], 3), **options)
    assert design.super_names == ("id", "ide(id)", "residual")
    assert [term.n_levels for term in design.batches] == [7, 4]
    assert design.residual.df == 8
    assert any("founders: `9`" in note for note in design.notes)
    with pytest.raises(mm.MmanovaError, match="or give one a `relationship`"):
        design_of("y ~ C(id) + ide(id)", records([3, 4, 5], 3))


def test_a_relationship_covers_its_whole_block(family):
    table = records([3, 4, 5], 4).assign(x=np.arange(12.0) % 4)
    [block] = design_of("y ~ (x|id)", table, relationship={"id": pedigree(family)}).blocks
    assert [(t.n_levels, t.relationship) for t in block.terms] == [(6, block.relationship)] * 2


@pytest.mark.parametrize(
    "animals, source, message",
    [
        ([3, 4, 5], lambda family: family, "give `mm.pedigree"),
        ([3, 4, 5], lambda family: family.to_numpy(), "give `mm.pedigree"),
        ([3, 4, 5], lambda family: family.set_index("id"), "give `mm.pedigree"),
        ([3, 14, 15], pedigree, "lacks 2 of the 3 levels of `id`"),
        ([1, 2], pedigree, "no two of those levels are related"),
        ([1, 2], lambda _: [[1, 2], [2, 1]], "not positive semidefinite"),
        (range(10_001), lambda _: np.broadcast_to(1.0, (10_001,) * 2), "limit.*mm.pedigree"),
    ],
)
def test_a_relationship_that_does_not_fit_is_refused(family, animals, source, message):
    with pytest.raises(mm.MmanovaError, match=message):
        design_of("y ~ C(id)", records(animals), relationship={"id": source(family)})


@pytest.mark.slow
def test_fifty_thousand_inbred_animals_take_little_memory():
    rng, size = np.random.default_rng(0), 5000
    before = np.arange(10).repeat(size) * size - size
    sires, dams = (before + rng.integers(*span, 10 * size) for span in ((1, 51), (51, size)))
    table = pd.DataFrame(
        {"id": np.arange(10 * size) + 1, "sire": sires.clip(0), "dam": dams.clip(0)}
    )
    found = pedigree(table)
    tracemalloc.start()
    design = design_of("y ~ C(id)", records(table.id[size:]), relationship={"id": found})
    related = design.term("id").relationship
    assert related.inverse().nnz < 7 * len(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    last = table.iloc[-1]
    between = found.matrix([last.sire, last.dam]).iloc[0, 1]
    assert found.inbreeding[str(last.id)] == pytest.approx(between / 2) != 0


@pytest.fixture(scope="module")
def markers():
    counts = np.random.default_rng(0).binomial(2, np.linspace(0.1, 0.9, 60), (25, 60))
    return pd.DataFrame(counts, index=[f"line{i}" for i in range(25)]).add_prefix("m")


def test_the_genomic_matrix_is_van_raden_s_in_any_coding(markers, tmp_path):
    gaps = markers.mask(np.random.default_rng(1).random(markers.shape) < 0.1)
    frequencies = gaps.mean() / 2
    centred = (gaps - 2 * frequencies).fillna(0)
    expected = centred @ centred.T / (2 * frequencies * (1 - frequencies)).sum()
    gaps.to_csv(tmp_path / "markers.csv", index_label="line")
    for source in (
        gaps,
        gaps - 1,
        gaps.reset_index(),
        gaps.assign(lost=np.nan),
        tmp_path / "markers.csv",
    ):
        found = genomic_relationship(source)
        np.testing.assert_allclose(found, expected)
        assert list(found.index) == list(markers.index)
    inbred = markers // 2
    np.testing.assert_allclose(genomic_relationship(inbred), genomic_relationship(2 * inbred))


def test_a_singular_matrix_is_taken_even_when_rounded(markers):
    matrix = genomic_relationship(markers.iloc[:, :10])
    for source, noted in ((matrix, False), (matrix.round(4), True)):
        design = design_of("y ~ id", records(markers.index[5:]), relationship={"id": source})
        term = design.term("id")
        labels = [label for (label,) in design.level_labels(term)]
        assert (term.n_observed, term.n_levels) == (20, 25)
        np.testing.assert_allclose(term.relationship.matrix, matrix.loc[labels, labels], atol=2e-4)
        assert np.linalg.eigvalsh(term.relationship.matrix)[0] > -1e-12
        assert any("set to zero" in note for note in design.notes) == noted


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda m: m.assign(m3=m.m3.where(m.index != "line2", -9)), "`m3` is -9 for `line2`"),
        (lambda m: m.assign(m0=m.m0.where(m.index != "line2", 9)), "`m0` is 9 for `line2`"),
        (lambda m: m.assign(m3="AB"), "`m3` are not numbers"),
        (lambda m: m * 0, "No marker varies"),
        (lambda m: m.rename({"line1": "line0"}), "label `line0`"),
        (lambda m: m.reindex([*m.index, "blank"]), "missing for `blank`"),
    ],
)
def test_faulty_markers_are_named(markers, change, message):
    with pytest.raises(mm.MmanovaError, match=message):
        genomic_relationship(change(markers))


def test_an_imputed_marker_does_not_change_the_coding(markers):
    inbred = (markers // 2).astype(float)
    inbred.iloc[3, 30] = np.nan
    before, after = genomic_relationship(inbred), genomic_relationship(inbred.fillna(inbred.mean()))
    np.testing.assert_allclose(before, after)
    assert np.diag(after).mean() == pytest.approx(2, abs=0.01)
    design = design_of("y ~ id", records(markers.index), relationship={"id": after})
    assert any("0 and 1 were taken as the two homozygotes" in note for note in design.notes)
    counted = genomic_relationship(inbred, homozygotes=(0, 2))
    frequencies = inbred.mean() / 2
    centred = (inbred - inbred.mean()).fillna(0)
    np.testing.assert_allclose(counted, centred @ centred.T / (2 * frequencies @ (1 - frequencies)))
    with pytest.raises(mm.MmanovaError, match="beyond `homozygotes`"):
        genomic_relationship(markers, homozygotes=(0, 1))


def test_after_very_long_selfing_only_the_dense_matrix_will_do():
    lines = [
        (100 * line + n + 1, *[(100 * line + n) * (n > 0)] * 2)
        for line in range(3)
        for n in range(60)
    ]
    table = pd.DataFrame(lines, columns=["id", "sire", "dam"])
    found, last = pedigree(table), records([60, 160, 260], 3)
    with pytest.raises(mm.MmanovaError, match=r"of `5\d` are fully inbred.*pedigree.matrix\(\)"):
        design_of("y ~ (1|id)", last, relationship={"id": found})
    np.testing.assert_allclose(found.matrix([59, 60, 160]), [[2, 2, 0], [2, 2, 0], [0, 0, 2]])
    design = design_of("y ~ (1|id)", last, relationship={"id": found.matrix()})
    np.testing.assert_allclose(design.term("id").relationship, 2 * np.eye(3))
