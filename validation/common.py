"""What the studies' commands share: where they run, and where their tables go."""

import argparse
import hashlib
import re
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import stats

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "validation" / "results"
MANUAL = ROOT / "docs" / "validation.md"


def study_arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1, help="processes on this machine")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    parser.add_argument("--checkpoint", type=Path, help="where finished replicates are kept")
    parser.add_argument("--out", type=Path, help="write here, and leave the manual alone")
    return parser


@contextmanager
def study_options(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The keywords of `run_study` that the command line asked for."""
    with ExitStack() as stack:
        executor: Any = None
        if arguments.scheduler:
            from distributed import Client

            executor = stack.enter_context(Client(arguments.scheduler))
        elif arguments.workers > 1:
            pool = ProcessPoolExecutor(arguments.workers, mp_context=get_context("spawn"))
            executor = stack.enter_context(pool)
        checkpoint = arguments.checkpoint or ROOT / "validation" / ".progress" / _source_digest()
        try:
            yield {"rng": arguments.seed, "executor": executor, "checkpoint": checkpoint}
        except KeyboardInterrupt:
            raise SystemExit("Interrupted. The same command goes on from here.") from None


def _source_digest() -> str:
    """Replicates from before a change to the code must not pass for current ones."""
    folders = ("mmanova_ppl", "models", "validation")
    files = sorted(file for folder in folders for file in (ROOT / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def rate(count: int, total: int) -> str:
    """A share with its exact 95% interval."""
    low, high = stats.binomtest(count, total).proportion_ci()
    return f"{count / total:.1%} ({100 * low:.1f} to {100 * high:.1f})"


def markdown(table: pd.DataFrame) -> str:
    lines = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def keep(name: str, table: pd.DataFrame, out: Path | None) -> None:
    """Write a table, with its index, as a CSV file beside the studies."""
    folder = out or RESULTS
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv", float_format="%.4g", lineterminator="\n")


def show(name: str, table: pd.DataFrame, page: Path) -> None:
    """Put a table between its marks in a page, if the page has them."""
    marks = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    text = page.read_text(encoding="utf-8")
    text = marks.sub(lambda found: f"{found[1]}\n{markdown(table)}\n{found[2]}", text)
    page.write_text(text, encoding="utf-8")


def publish(
    name: str,
    table: pd.DataFrame,
    out: Path | None,
    manual: Path = MANUAL,
    columns: list[str] | None = None,
) -> None:
    """Print a table, keep it as a CSV file, and show it, or some of its columns, in the manual."""
    print(table.to_string(index=False), flush=True)
    folder = out or RESULTS
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")
    if out is None:
        show(name, table[columns or table.columns], manual)


def with_stored(name: str, table: pd.DataFrame, keys: list[str], order: list[Any]) -> pd.DataFrame:
    """Some new lines, and the stored ones that they do not replace and `order` still has."""
    stored = pd.read_csv(RESULTS / f"{name}.csv", dtype=str)
    both = pd.concat([table, stored]).drop_duplicates(keys).set_index(keys)
    return both.loc[[each for each in order if each in both.index]].reset_index()
