"""Write fits of simulated data in the current format, and what they answer.

Run it once for each format version. The tests hold every later release to those answers.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from mmanova_ppl.results.storage.schema import VERSION

NEW_ROW = {"site": "Genève", "variety": "007", "dose": 2.0, "shade": 0.5, "neighbour": "Bern"}
FAMILY = {"id": ["Basel", "Bern", "Genève", "Zürich"], "sire": list("ppqq"), "dam": list("rsst")}


def simulated_table():
    rng = np.random.default_rng(1)
    sites = ["Basel", "Bern", "Genève", "Zürich"]
    index = pd.MultiIndex.from_product([sites, ["007", "a/b"], [1.0, 2.5, 4.0]])
    table = index.to_frame(index=False, name=["site", "variety", "dose"])
    values = 3 * rng.normal(size=(4, 2)).repeat(6, axis=0) + rng.normal(size=(24, 2))
    table[["yield", "height (m)"]] = values
    return table.assign(shade=rng.random(24))


def simulated_fits():
    def fit(terms, table, **options):
        return mm.fit(f"yield + `height (m)` ~ {terms}", table, draws=16, rng=1, **options)

    table = simulated_table()
    odd = table.index % 2 == 1
    return {
        "closed_form": fit(
            "site + variety + log(dose)", table, priors={"variety": mm.PseudoInverseWishart()}
        ),
        "known_correlation": fit("site", table, correlation=[[1, 0.5], [0.5, 1]]),
        "pymc": fit(
            "site + variety + exposure",
            table.assign(site=table.site.mask(table.index == 3)),
            priors={"site": mm.HalfT(), "variety": mm.Diagonal(), "Intercept": mm.Normal(0, 100)},
            matrix_covariates={"exposure": ["dose", "shade"]},
            standardize=True,
        ),
        "slopes": fit("ns(shade, 2) + dose + (1 + dose|site)", table, priors="hierarchical"),
        "errors": fit(
            "site + dose",
            table.assign(se=table.shade / 4),
            residual_by="variety",
            weights="dose",
            known_error={"yield": "se"},
            relationship={"site": mm.pedigree(FAMILY)},
        ),
        "formula": fit(
            "0 + variety + bs(shade, 3) + offset(sqrt(dose)) + I(dose - 2) + (variety||site)", table
        ),
        "members": fit(
            "dose + (1|mm(site, neighbour))",
            table.assign(neighbour=np.roll(table.site, 2), se=0.5 + table.shade),
            known_error={"yield": "se", "height (m)": "se"},
            residual=False,
        ),
        "by_response": mm.fit(
            ["yield ~ dose + (1|site) + (1|site:variety)", "`height (m)` ~ shade + (1|site)"],
            table,
            relationship={"site:variety": mm.pedigree(FAMILY)},
            draws=16,
            rng=1,
        ),
        "unidentified": fit(
            "site",
            table.assign(**{"yield": table["yield"][odd], "height (m)": table["height (m)"][~odd]}),
        ),
    }


def answers(fit):
    means = {
        population: fit.covariances(population).mean(("chain", "draw")).values.tolist()
        for population in ("super", "finite")
    }
    prediction = fit.predict(NEW_ROW, error=False).mean(("chain", "draw", "row"))
    return {
        "formula": fit.design.formula,
        "means": means,
        "shares": fit.shares("super").to_numpy().tolist(),
        "new_row": NEW_ROW,
        "prediction": prediction.values.tolist(),
    }


if __name__ == "__main__":
    folder = Path(__file__).parent / f"version_{VERSION}"
    folder.mkdir()
    for name, fit in simulated_fits().items():
        fit.save(folder / f"{name}.nc")
        (folder / f"{name}.json").write_text(json.dumps(answers(fit)) + "\n")
