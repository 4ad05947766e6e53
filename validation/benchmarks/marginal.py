"""The marginal engine and `reml`, beside R and the last release."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from validation import census
from validation.benchmarks.peers import in_r, require
from validation.benchmarks.processes import LAST_RELEASE, fit_in_process, release
from validation.benchmarks.tables import reference_table
from validation.benchmarks.timing import Ratio, Skipped, in_turns
from validation.census.reml import is_reml


def _examples():
    try:
        return census.models()
    except FileNotFoundError as error:
        raise Skipped(str(error)) from None


def _seconds_in_r(examples):
    """The median time of each one's own call, with its package loaded and its table read."""
    data = reference_table("gryphon.csv").parents[1] / "census" / "data"
    with tempfile.TemporaryDirectory() as folder:
        for name, example in examples.items():
            example.table.to_csv(Path(folder, f"{name}.csv"), index=False)
            factors = [each for each in example.entry["table"]["factors"] if each in example.table]
            Path(folder, f"{name}.txt").write_text(
                "\n".join([example.entry["r_call"], *factors, ""])
            )
        return in_r("census.R", folder, data, *examples)[1].set_index("name")["seconds"]


def phylogenetic_meta_analysis():
    require("metafor")
    example = _examples()["meta-lim"]
    theirs = _seconds_in_r({"meta-lim": example})["meta-lim"]
    for engine, most in (("marginal", 3), ("auto", np.inf)):
        fits = []
        (ours,) = in_turns(
            lambda e=engine, f=fits: f.append(example.build().fit(engine=e, rng=1)), repeats=3
        )
        if not fits[-1].converged:
            raise Skipped("the meta-analysis did not converge")
        how = '`engine="marginal"`' if engine == "marginal" else "verified"
        work = f"a phylogenetic meta-analysis of 170 effects, {how}"
        yield Ratio(work, "metafor, for point estimates alone", ours, theirs, most=most)


def reml():
    require("lme4")
    examples = {
        name: each
        for name, each in _examples().items()
        if is_reml(each) and name.startswith(("lme4", "nlme"))
    }
    theirs = _seconds_in_r(examples)
    for how, most in (("", 1), (", with building the model", np.inf)):
        calls = [(lambda e=e: e.build().reml()) if how else e.model.reml for e in examples.values()]
        ours = dict(zip(examples, in_turns(*calls, repeats=5), strict=True))
        ratios = {name: ours[name] / theirs[name] for name in examples}
        middle = next(n for n in ratios if ratios[n] == statistics.median_high(ratios.values()))
        work = f"`reml()`{how}: the median ratio over {len(examples)} examples"
        yield Ratio(work, "lme4 or nlme", 1e3 * ours[middle], 1e3 * theirs[middle], "ms", most=most)


def gryphons():
    formula = "bwt + tarsus ~ C(animal) + C(sex) + C(byear) + C(mother)"
    options = {"pedigree": reference_table("gryphon_pedigree.csv"), "fixed": "sex"}
    fit = partial(fit_in_process, formula, reference_table("gryphon.csv"), **options)
    with release(LAST_RELEASE) as source:
        # A short fit first, so that the last release does not wait for its compiler.
        fit_in_process(
            "bwt + tarsus ~ C(animal)",
            reference_table("gryphon.csv"),
            source=source,
            pedigree=options["pedigree"],
        )
        ours, before = fit().seconds, fit(source=source).seconds
    work = "gryphons with birth years and mothers, whole process"
    yield Ratio(work, "the last release", ours, before, least=3)
