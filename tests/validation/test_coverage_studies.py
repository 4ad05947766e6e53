import pandas as pd

from validation import coverage, hierarchical, truths
from validation.common import RESULTS


def test_the_coverage_command_writes_its_tables_and_figures(tmp_path):
    coverage.main(["--replicates", "2", "--out", str(tmp_path), "--checkpoint", str(tmp_path)])
    for name in ("coverage", "coverage_in_full", "separation"):
        found, current = (pd.read_csv(folder / f"{name}.csv") for folder in (tmp_path, RESULTS))
        assert list(found.columns) == list(current.columns) and len(found) == len(current)
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_the_hierarchical_study_gives_the_columns_that_are_published():
    table = hierarchical.coverage_table([next(truths.confirming())], 2, {"rng": 1})
    current = pd.read_csv(RESULTS / "confirming_in_full.csv")
    assert list(table.reset_index().columns) == list(current.columns)
    assert list(hierarchical.digest(table)) == list(pd.read_csv(RESULTS / "confirming.csv"))


def test_no_truth_is_both_tuned_on_and_confirmed_on():
    tuned = {(each.between.tobytes(), each.within.tobytes()) for each in truths.tuning()}
    assert not any((t.between.tobytes(), t.within.tobytes()) in tuned for t in truths.confirming())
