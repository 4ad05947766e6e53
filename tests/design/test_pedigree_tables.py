"""Codes, spellings and columns of pedigrees, as people keep them."""

import io

import numpy as np
import pandas as pd
import pytest
from layouts import design_of

import mmanova_ppl as mm
from mmanova_ppl.support.notes import Severity, severity_of

FAMILY = "id,sire,dam\n1,{0},{0}\n2,{0},{0}\n3,1,2\n4,1,{0}\n5,{0},{0}\n"
RELATED = np.array(
    [
        [1, 0, 0.5, 0.5, 0],
        [0, 1, 0.5, 0, 0],
        [0.5, 0.5, 1, 0.25, 0],
        [0.5, 0, 0.25, 1, 0],
        [0, 0, 0, 0, 1],
    ]
)


def from_text(text, **options):
    return mm.pedigree(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "code", ["0000", "-9", "-99", "-999", "0.0", "NULL", "UNK", "#N/A", "Unknown", "-9.0"]
)
def test_a_usual_code_is_no_parent_in_a_file_or_a_frame(code):
    text = FAMILY.format(code)
    frames = [
        pd.read_csv(io.StringIO(text), **options)
        for options in ({}, {"dtype": str, "keep_default_na": False})
    ]
    for found in (from_text(text), *map(mm.pedigree, frames)):
        np.testing.assert_allclose(found.matrix(), RELATED)


@pytest.mark.parametrize("code", ["9999", "XXX"])
def test_another_code_is_never_taken_silently(code):
    found = from_text(FAMILY.format(code))
    records = pd.DataFrame({"id": np.repeat([1, 2, 3, 4], 2), "y": np.sin(np.arange(8))})
    notes = design_of("y ~ (1|id)", records, relationship={"id": found}).notes
    [note] = [note for note in notes if severity_of(note) is Severity.SERIOUS]
    assert f"`{code}` is both sire and dam of 3 animals" in note
    assert f"--na {code}" in note
    assert note in repr(found)
    told = from_text(FAMILY.format(code), read=mm.ReadOptions(na=code))
    np.testing.assert_allclose(told.matrix(), RELATED)


def test_a_code_for_the_records_leaves_an_animal_of_that_name():
    found = from_text("id,sire,dam\n99,1,2\n3,99,0\n", read=mm.ReadOptions(na="99"))
    assert found.matrix().loc["3", "1"] == pytest.approx(0.25)


def test_a_label_may_look_like_a_code():
    found = from_text("id,sire,dam\nA,UNK,0\nB,UNK,0\n", read=mm.ReadOptions(label="UNK"))
    assert found.matrix().loc["A", "B"] == pytest.approx(0.25)


@pytest.mark.parametrize(
    "animal, parent", [("001", "1"), ("Bo", "BO"), ("1001", "1.001E+03"), ("7", "007")]
)
def test_two_spellings_are_one_animal_with_a_note(animal, parent):
    found = from_text(f"id,sire,dam\n{animal},0,0\n2,0,0\n3,{parent},2\n")
    assert len(found) == 3
    assert found.matrix().loc[animal, "3"] == pytest.approx(0.5)
    assert any(f"`{parent}` was as `{animal}`" in note for note in found.notes)


def test_two_spellings_with_a_row_each_stay_apart_with_a_note():
    found = from_text("id,sire,dam\nBo,0,0\nBO,0,0\nCy,Bo,BO\n")
    assert found.matrix().loc["Bo", "BO"] == 0
    assert any("`Bo` and `BO`" in note for note in found.notes)


def test_records_that_lost_their_zeros_find_their_animals():
    found = from_text("id,sire,dam\n01,00,00\n02,00,00\n03,01,02\n04,01,00\n05,00,00\n")
    records = pd.DataFrame({"id": np.repeat([1, 2, 3, 4, 5], 2), "y": np.sin(np.arange(10))})
    design = design_of("y ~ (1|id)", records, relationship={"id": found})
    np.testing.assert_allclose(design.term("id").relationship, RELATED)


@pytest.mark.parametrize(
    "header, order",
    [
        ("id,sex,sire,dam", [0, 3, 1, 2]),
        ("Dam_ID,Sire_ID,sex,Animal", [2, 1, 3, 0]),
        ("tree,kind,pollen,seed", [0, 3, 1, 2]),
    ],
)
def test_columns_go_by_their_names_and_sex_is_no_parent(header, order):
    table = pd.read_csv(io.StringIO(FAMILY.format(0))).assign(sex=list("MFMFF"))
    table = table.iloc[:, order].set_axis(header.split(","), axis=1)
    np.testing.assert_allclose(mm.pedigree(table).matrix(), RELATED)
