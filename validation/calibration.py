"""Simulation-based calibration of every sampler, and of one that ignores the data."""

import pandas as pd

import mmanova_ppl as mm
from mmanova_ppl.checks.calibration.generative import sample_prior
from mmanova_ppl.checks.calibration.ranks import LIKELIHOOD
from models import catalogue
from validation.common import RESULTS, publish, study_arguments, study_options, with_stored

# The model, the engine, and the number of replicates.
STUDIES = {
    "closed form": ("inverse_wishart", "analytic", 1000),
    "Gibbs sweep": ("unbalanced_missing", "gibbs", 1000),
    "marginal engine": ("unbalanced_missing", "marginal", 400),
    "NUTS": ("unbalanced_missing", "pymc", 200),
    "ignores the data": ("unbalanced_missing", sample_prior, 200),
}


def main(argv: list[str] | None = None) -> None:
    parser = study_arguments(__doc__)
    parser.add_argument("--replicates", type=int, help="for every engine, in place of its own")
    parser.add_argument(
        "--only", nargs="+", choices=STUDIES, help="and keep the other stored lines"
    )
    arguments = parser.parse_args(argv)
    lines, checks = [], {}
    with study_options(arguments) as options:
        for label in arguments.only or STUDIES:
            name, engine, replicates = STUDIES[label]
            count = arguments.replicates or replicates
            model = catalogue()[name].model()
            check = checks[label] = mm.calibrate(model, engine=engine, replicates=count, **options)
            excess = check.table["excess"]
            lines.append(
                {
                    "engine": label,
                    "model": name,
                    "replicates": count,
                    "verdict": check.verdict,
                    "quantities": len(excess),
                    "excess: log likelihood": f"{excess['', '', LIKELIHOOD]:.2f}",
                    "excess: all others": f"{excess.drop(('', '', LIKELIHOOD)).max():.2f}",
                    "detectable shift": f"{check.detectable_shift:.2f}",
                    "poor fits": check.poor_fits,
                }
            )
    table = with_stored("calibration", pd.DataFrame(lines), ["engine"], list(STUDIES))
    publish("calibration", table, arguments.out)
    if "ignores the data" in checks:
        figure = checks["ignores the data"].plot(panels=3)
        figure.savefig((arguments.out or RESULTS) / "calibration.png", dpi=80)


if __name__ == "__main__":
    main()
