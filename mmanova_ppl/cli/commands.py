"""The `mmanova` command. Results go to standard output, and all else to standard error."""

import argparse
import io
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from mmanova_ppl.cli.flags import add_model_flags, model_options
from mmanova_ppl.model import Model
from mmanova_ppl.results.display.text import printable
from mmanova_ppl.results.storage.files import check_writable
from mmanova_ppl.simulate import CLIMATE_FORMULA, simulate_climate
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.version import __version__

DONE, DISAGREE, BAD_INPUT, INCONCLUSIVE, INTERRUPTED = 0, 1, 2, 3, 130
STATUS_OF_VERDICT = {"agree": DONE, "disagree": DISAGREE, "inconclusive": INCONCLUSIVE}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise MmanovaError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mmanova",
        description="Which source of variation is largest, and how sure is that?",
        epilog="Exit status: 0 done or agree, 1 disagree, 2 bad input, 3 inconclusive or not "
        "converged.",
    )
    parser.add_argument("--version", action="version", version=f"mmanova {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(name: str, run: Any, text: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a later flag shares it.
        each = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        each.set_defaults(run=run)
        each.add_argument("--draws", type=int, metavar="N", help="draws, all chains together")
        each.add_argument("--seed", type=int, metavar="N", help="makes the run repeatable")
        each.add_argument("--out", type=Path, metavar="DIR", help="write the results here too")
        return each

    demo = command("demo", _demo, "fit the paper's climate model to a simulated ensemble")
    fit = command("fit", _fit, "fit a formula to a table")
    validate = command("validate", _validate, "test whether the two engines agree on a table")
    for each in (demo, fit):
        each.add_argument("--engine", choices=("auto", "analytic", "pymc"), default="auto")
        each.add_argument("--format", choices=("table", "csv", "json"), default="table")
    fit.add_argument("--sampler", choices=("auto", "exact", "gibbs"), default="auto")
    fit.add_argument(
        "--levels", action=argparse.BooleanOptionalAction, help="keep the levels' draws"
    )
    for each in (fit, validate):
        each.add_argument("data", metavar="DATA", help="a CSV, TSV, Excel, Parquet or netCDF file")
        each.add_argument("formula", metavar="FORMULA", help='such as "tas + pr ~ model*scenario"')
        each.add_argument("--posterior", choices=("joint", "sequential"), default="joint")
        each.add_argument(
            "--progress", action=argparse.BooleanOptionalAction, help="by default, on a terminal"
        )
        add_model_flags(each)
    return parser


def _tell(kind: str, sentences: Iterable[str]) -> None:
    for sentence in sentences:
        print(f"{kind}: {printable(sentence)}", file=sys.stderr)


def _check_output(folder: Path | None) -> None:
    """Fail before sampling, not after it, if the results could not be written."""
    if folder is None:
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MmanovaError(
            f"Cannot write in the folder `{folder}`: {error.strerror}. Give another to --out."
        ) from None
    check_writable(folder / "fit.nc")


def _run_options(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("engine", "draws", "posterior", "levels", "progress", "sampler")
    given = {name: getattr(arguments, name, None) for name in names} | {"rng": arguments.seed}
    return {name: value for name, value in given.items() if value is not None}


def _fit_and_show(model: Model, arguments: argparse.Namespace) -> int:
    from mmanova_ppl.results.display import export

    _check_output(arguments.out)
    fit = model.fit(**_run_options(arguments))
    _tell("note", fit.notes)
    if arguments.format == "table":
        print(fit.describe(notes=False))
    elif arguments.format == "csv":
        _tell("note", fit.summary().attrs["notes"])
        sys.stdout.write(export.to_csv(fit))
    else:
        sys.stdout.write(export.to_json(fit))
    if arguments.out is not None:
        from mmanova_ppl.results.display.report import write_report

        write_report(fit, arguments.out)
        _tell("wrote", [f"the summary, the fit and {arguments.out / 'report.html'}"])
    return DONE if fit.converged else INCONCLUSIVE


def _fit(arguments: argparse.Namespace) -> int:
    model = Model(arguments.formula, arguments.data, **model_options(arguments))
    return _fit_and_show(model, arguments)


def _demo(arguments: argparse.Namespace) -> int:
    print(
        "Simulated data: 13 climate models, 3 scenarios and 9 decades of temperature (tas) and\n"
        "precipitation (pr). No real climate model made these numbers.\n",
        file=sys.stdout if arguments.format == "table" else sys.stderr,
    )
    arguments.seed = 1 if arguments.seed is None else arguments.seed
    model = Model(CLIMATE_FORMULA, simulate_climate(rng=1))
    # The note goes with the fit, into the saved file and the page.
    object.__setattr__(model, "notes", ("The data are simulated.", *model.notes))
    return _fit_and_show(model, arguments)


def _validate(arguments: argparse.Namespace) -> int:
    from mmanova_ppl.checks.agreement.validate import validate

    _check_output(arguments.out)
    options = model_options(arguments) | _run_options(arguments)
    check = validate(arguments.formula, arguments.data, **options)
    _tell("note", check.notes)
    print(check)
    if arguments.out is not None:
        check.write(arguments.out)
    return STATUS_OF_VERDICT[check.verdict]


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A console with a narrow code page must not lose a finished fit over one label.
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = _parser().parse_args(argv)
        status = arguments.run(arguments)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except (MmanovaError, OSError) as error:
        _tell("error", [str(error)])
        return BAD_INPUT
    except KeyboardInterrupt:
        _tell("error", ["Interrupted."])
        return INTERRUPTED
