"""A folder with the summary, the saved fit and one self-contained page."""

import os
from functools import partial
from pathlib import Path

from mmanova_ppl.results.display.export import to_csv
from mmanova_ppl.results.display.markup import render
from mmanova_ppl.results.display.sections import SECTIONS
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.storage.file_format import write_fit
from mmanova_ppl.results.storage.writing import Content, write_folder
from mmanova_ppl.version import __version__


def page(fit: Posterior) -> str:
    """The report as one HTML document, with no script and nothing to fetch."""
    sections = {title: list(section(fit)) for title, section in SECTIONS.items()}
    return render(
        "report.html",
        fit,
        sections={title: items for title, items in sections.items() if items},
        version=__version__,
    )


def write_report(fit: Posterior, directory: str | os.PathLike[str]) -> Path:
    """Write fit.nc, summary.csv and report.html, all or none, and return the page's path."""
    files: dict[str, Content] = {
        "fit.nc": partial(write_fit, fit),
        "summary.csv": to_csv(fit),
        "report.html": page(fit) + "\n",
    }
    return write_folder(directory, files) / "report.html"
