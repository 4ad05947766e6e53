import pandas as pd

from mmanova_ppl.priors.calibrated import SHIPPED
from validation import coverage, prior_search
from validation.common import RESULTS


def test_the_coverage_command_writes_its_tables_and_figures(tmp_path):
    coverage.main(["--replicates", "2", "--out", str(tmp_path), "--checkpoint", str(tmp_path)])
    for name in ("coverage", "coverage_in_full", "separation"):
        found, current = (pd.read_csv(folder / f"{name}.csv") for folder in (tmp_path, RESULTS))
        assert list(found.columns) == list(current.columns) and len(found) == len(current)
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_the_search_scores_the_shipped_constants_first():
    line = prior_search.search(2, {"rng": 1}, prior_search.CANDIDATES[:1]).iloc[0]
    current = pd.read_csv(RESULTS / "prior_search.csv").iloc[0]
    assert list(line.index) == list(current.index)
    assert (current["shortfall"], current["floor"]) == (SHIPPED.shortfall, SHIPPED.floor)
