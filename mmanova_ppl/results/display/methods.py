"""The methods paragraph: what was fitted and what ran, read from the fit's own records."""

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.priors import Prior
from mmanova_ppl.results.display.wording import engine_sentence
from mmanova_ppl.results.labels import unit_notes
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.errors import counted, listing

# A family that is not here goes by the name of its class.
FAMILY_TITLES = {
    "inverse_wishart": "inverse-Wishart",
    "pseudo_inverse_wishart": "pseudo-inverse-Wishart",
    "half_t": "half-t and LKJ",
    "diagonal": "uncorrelated half-t",
    "known_correlation": "known correlation",
    "hierarchical": "hierarchical inverse-Wishart",
    "normal": "normal",
}
PACKAGE_TITLES = {"mmanova_ppl": "mmanova-ppl", "python": "Python", "pymc": "PyMC"}
MOST_WRITTEN_NUMBERS = 9


def _all(names: list[str]) -> str:
    unique = dict.fromkeys(names)
    return listing(unique, len(unique))


def _joined(phrases: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def _clauses(parts: dict[str, list[str]]) -> list[str]:
    """Each sentence that has any names, with them in the place of its braces."""
    return [sentence.replace("{}", _all(names)) for sentence, names in parts.items() if names]


def _data(design: Design) -> list[str]:
    rows, responses = design.rows, design.responses
    missing = sum(int(np.isnan(column).sum()) for column in rows.responses)
    kind = "multivariate " * bool(responses[1:])
    return [
        f"The Bayesian {kind}linear model `{design.formula}`, with normal errors, was fitted to "
        f"{counted(len(rows), 'row')} of {counted(len(responses), 'response')}.",
        *["Rows that could not be used were dropped first, as the notes say."]
        * (rows.positions is not None),
        *["Each response was divided by its standard deviation."] * bool(unit_notes(design)),
        *[f"Missing responses, {missing:,} in all, were taken as missing at random."]
        * bool(missing),
    ]


def _terms(fit: Posterior) -> list[str]:
    design = fit.design
    sampled = {t.source: t for t in design.batches if t.factors}
    sizes = [f"`{name}` ({counted(term.n_observed, 'level')})" for name, term in sampled.items()]
    opening = f"Levels were drawn from a normal distribution for {_joined(sizes)}."
    related = {name: t.relationship for name, t in sampled.items() if t.relationship is not None}
    own = "Each response had the terms of its own formula, and each covariance covered the "
    own += "responses that have its batch."
    return (
        [own] * design.terms_differ
        + [opening] * bool(sizes)
        + _clauses(
            {
                "The levels of {} were constrained to sum to zero; the coefficients reported are "
                "nevertheless the population's.": [
                    name for name, term in sampled.items() if term.centred
                ],
                **{
                    f"{origin} gave the covariance among the levels of {{}}.": [
                        name for name, each in related.items() if each.origin == origin
                    ]
                    for origin in dict.fromkeys(each.origin for each in related.values())
                },
                "In {} that held for one factor, independently at each level of the others.": [
                    name for name, term in sampled.items() if term.related_factor
                ],
                "In {} each row had the mean of its members' levels.": [
                    name for name, term in sampled.items() if design.cells.has_members(term)
                ],
                "Intercepts and slopes were correlated within {}.": [
                    block.name for block in design.blocks if block.terms[1:]
                ],
                "Flat priors were put on {}.": [
                    t.source for t in design.terms if t.flat and t.name not in fit.priors
                ],
            }
        )
    )


def _numbers(value: object) -> str:
    values = np.asarray(value, dtype=float)
    if (values == 0).all() or values.size == 1:
        return f"{values.flat[0]:.4g}"
    if values.size > MOST_WRITTEN_NUMBERS:
        return f"of shape {' × '.join(map(str, values.shape))}, as saved with the fit"
    rows = (", ".join(f"{each:.4g}" for each in row) for row in np.atleast_2d(values))
    return f"[{'; '.join(rows)}]"


def _prior(prior: Prior) -> str:
    title = FAMILY_TITLES.get(prior.tag or "", type(prior).__name__)
    numbers = [
        f"{field} {_numbers(value)}"
        for field, value in prior.saved().items()
        if value is not None and not isinstance(value, bool | np.bool_)
    ]
    return f"{'improper ' * (not prior.is_proper)}{title}" + f" ({', '.join(numbers)})" * bool(
        numbers
    )


def _priors(fit: Posterior) -> list[str]:
    sharing: dict[str, list[str]] = {}
    for name, prior in fit.priors.items():
        sharing.setdefault(_prior(prior.family), []).append(name)
    listed = "; ".join(f"{prior} for {_all(names)}" for prior, names in sharing.items())
    on_total = [b.name for b in fit.design.blocks if fit.priors[b.name].on_total]
    stated = (
        "For {}, the prior is stated on the batch's covariance plus the noise in a level's "
        "estimate, as in Geinitz, Furrer and Sain (arXiv 1207.2338)."
    )
    scaled = any(
        np.any(p.family.saved().get(key)) for p in fit.priors.values() for key in ("scale", "noise")
    )
    return [
        *[f"The priors were: {listed}."] * bool(listed),
        *["A scale that was not given was set from the data."] * scaled,
        *_clauses({stated: on_total}),
    ]


def _run(fit: Posterior) -> list[str]:
    settings, thin = fit.settings, fit.draws.diagnostics.thin
    sentences = [f"The engine was {engine_sentence(fit)}."]
    if thin > 1:
        sentences.append(f"One iteration in {thin:,} was kept.")
    if settings.get("posterior") == "sequential":
        sentences.append("The covariances were drawn in the paper's order, and not jointly.")
    if verdict := fit.draws.diagnostics.verification:
        sentences.append(
            f"Tests of Stein's identity on {verdict.draws:,} draws found no departure from the "
            "log density of the same model in PyMC."
        )
    if not fit.draws.converged and not fit.draws.diagnostics.is_refuted:
        sentences.append("The run did not converge.")
    sentences.append("Estimates are posterior medians, with central 95% credible intervals.")
    if versions := settings.get("versions"):
        # The record has whatever the process had loaded.
        ran = {
            "pymc": fit.draws.engine == "pymc" or verdict is not None,
            "nutpie": fit.draws.sampler == "nuts" and settings.get("backend") != "pymc",
        }
        used = [f"{PACKAGE_TITLES.get(n, n)} {v}" for n, v in versions.items() if ran.get(n, True)]
        sentences.append(f"The software was {_joined(used)}.")
    if (seed := settings.get("seed")) is not None:
        sentences.append(f"The seed was {seed}.")
    return sentences


def methods_paragraph(fit: Posterior) -> str:
    design = fit.design
    if fit.draws.diagnostics.other_density:
        changed = "The draws came from a PyMC model that was changed by hand from the following."
        return " ".join([changed, *_data(design), *_terms(fit), *_priors(fit), *_run(fit)])
    return " ".join(
        [*_data(design), *_terms(fit), *design.errors.sentences, *_priors(fit), *_run(fit)]
    )
