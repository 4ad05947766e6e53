"""The commands: `demo`, `fit`, `show` and `validate`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from mmanova_ppl.cli.console import Status, write
from mmanova_ppl.cli.flags import add_model_flags, model_options
from mmanova_ppl.cli.show import FORMATS, add_show_flags, show_fit, tell
from mmanova_ppl.mcmc.settings import BACKENDS
from mmanova_ppl.model import Model
from mmanova_ppl.results.storage.writing import check_writable
from mmanova_ppl.routes import ENGINES, SAMPLERS
from mmanova_ppl.simulate import CLIMATE_FORMULA, simulate_climate
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.notes import to_print
from mmanova_ppl.version import __version__

SIMULATED = "The data are simulated."
STATUS_OF_VERDICT = {
    "agree": Status.DONE,
    "disagree": Status.DISAGREE,
    "inconclusive": Status.INCONCLUSIVE,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise MmanovaError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mmanova",
        description="Which source of variation is largest, and how sure is that?",
        epilog="Exit status: 0 done or agree, 1 disagree, 2 bad input, 3 inconclusive or not "
        "converged, 4 an unexpected failure.",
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
        each.add_argument("--verbose", action="store_true", help="show the routine notes too")
        return each

    demo = command("demo", _demo, "fit the paper's climate model to a simulated ensemble")
    fit = command("fit", _fit, "fit a formula to a table")
    text = "print a saved fit, or one of its tables"
    add_show_flags(commands.add_parser("show", help=text, description=text, allow_abbrev=False))
    validate = command("validate", _validate, "test whether the two engines agree on a table")
    for each in (demo, fit):
        each.add_argument("--engine", choices=ENGINES)
        each.add_argument("--format", choices=FORMATS, help="text, or table, by default")
    validate.add_argument("--engine", choices=ENGINES[:-1], help="the one to compare with NUTS")
    fit.add_argument("--sampler", choices=SAMPLERS)
    fit.add_argument(
        "--levels", action=argparse.BooleanOptionalAction, help="keep the levels' draws"
    )
    for each in (fit, validate):
        each.add_argument("data", metavar="DATA", help="a table: CSV, Excel, netCDF and others")
        each.add_argument(
            "formula",
            metavar="FORMULA",
            nargs="+",
            help='such as "tas + pr ~ model*scenario", or one for each response',
        )
        each.add_argument("--posterior", choices=("joint", "sequential"))
        each.add_argument(
            "--backend",
            choices=BACKENDS,
            help="what compiles the model for NUTS",
        )
        each.add_argument(
            "--progress", action=argparse.BooleanOptionalAction, help="by default, on a terminal"
        )
        add_model_flags(each)
    return parser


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
    names = ("engine", "draws", "posterior", "levels", "progress", "sampler", "backend")
    given = {name: getattr(arguments, name, None) for name in names} | {"rng": arguments.seed}
    return {name: value for name, value in given.items() if value is not None}


def _fit_and_show(model: Model, arguments: argparse.Namespace, said: str = "") -> Status:
    _check_output(arguments.out)
    fit = model.fit(**_run_options(arguments))
    show_fit(fit, arguments, said)
    if arguments.out is not None:
        fit.write_report(arguments.out)
        tell("wrote", [f"the summary, the fit and {arguments.out / 'report.html'}"])
    return Status.DONE if fit.converged else Status.INCONCLUSIVE


def _fit(arguments: argparse.Namespace) -> Status:
    model = Model(arguments.formula, arguments.data, **model_options(arguments))
    return _fit_and_show(model, arguments)


def _demo(arguments: argparse.Namespace) -> Status:
    write(
        "Simulated data: 13 climate models, 3 scenarios and 9 decades of temperature (tas) and\n"
        "precipitation (pr). No real climate model made these numbers.\n\n",
        sys.stderr if arguments.format in ("csv", "json") else sys.stdout,
    )
    arguments.seed = 1 if arguments.seed is None else arguments.seed
    model = Model(CLIMATE_FORMULA, simulate_climate(rng=1))
    # The note goes with the fit, into the saved file and the page.
    object.__setattr__(model, "notes", (SIMULATED, *model.notes))
    return _fit_and_show(model, arguments, said=SIMULATED)


def _validate(arguments: argparse.Namespace) -> Status:
    from mmanova_ppl.checks.agreement.validate import validate

    _check_output(arguments.out)
    options = model_options(arguments) | _run_options(arguments)
    check = validate(arguments.formula, arguments.data, **options)
    tell("note", to_print(check.notes, arguments.verbose))
    write(f"{check}\n", sys.stdout)
    if arguments.out is not None:
        check.write(arguments.out)
    return STATUS_OF_VERDICT[check.verdict]


def run(argv: Sequence[str] | None) -> Status:
    arguments = _parser().parse_args(argv)
    return arguments.run(arguments)
