import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from support import FALSE_ALARM, slow_but
from validation import calibration, common, false_alarms, power, right_draws, verdicts
from validation.mistakes import DRAWS, MISTAKES


@pytest.mark.parametrize(
    "name", slow_but(MISTAKES, "sequential truncation", "Cholesky factor transposed")
)
def test_each_planted_mistake_is_caught(name):
    found = power.replicate(name, DRAWS, np.random.default_rng(1))
    assert found == {"verify": "disagree", "agreement": "disagree"}


def test_without_the_mistake_the_same_sides_agree():
    mistake = MISTAKES["missing Jacobian"]
    assert mm.agreement(*map(mistake.right, (1, 2)), false_alarm=FALSE_ALARM).verdict == "agree"


def test_shuffling_leaves_each_batch_as_it_was():
    mistake = MISTAKES["batches shuffled against each other"]
    right, wrong = (
        side(1, 400).covariances().to_numpy() for side in (mistake.right, mistake.wrong)
    )
    np.testing.assert_array_equal(np.sort(right, axis=1), np.sort(wrong, axis=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "arguments", "lines"),
    [
        (false_alarms, ["--pairs", "1"], 3),
        (power, ["missing Jacobian", "--runs", "1", "--draws", "200"], 1),
        (right_draws, ["nested", "--pairs", "1"], 4),
        (calibration, ["--replicates", "1"], 5),
    ],
)
def test_a_command_writes_the_columns_that_are_published(command, arguments, lines, tmp_path):
    command.main([*arguments, "--out", str(tmp_path), "--checkpoint", str(tmp_path / "kept")])
    file = tmp_path / f"{command.__name__.rpartition('.')[2]}.csv"
    assert len(pd.read_csv(file)) == lines
    assert list(pd.read_csv(file)) == list(pd.read_csv(common.RESULTS / file.name))


@pytest.mark.slow
def test_verdicts_are_the_same_from_another_process_and_set_the_exit_status(tmp_path):
    def table(folder, *flags):
        where = ["--out", str(tmp_path / folder), "--checkpoint", str(tmp_path / folder)]
        assert verdicts.main(["nested", "--draws", "200", *where, *flags]) == 3
        return (tmp_path / folder / "verdicts.csv").read_text()

    assert table("here") == table("there", "--workers", "2")


@pytest.mark.parametrize(
    "name", ["verdicts_summary", "false_alarms", "power", "right_draws", "calibration"]
)
def test_the_manual_shows_the_stored_table(name):
    table = pd.read_csv(common.RESULTS / f"{name}.csv", dtype=str)
    assert common.markdown(table) in common.MANUAL.read_text(encoding="utf-8")
