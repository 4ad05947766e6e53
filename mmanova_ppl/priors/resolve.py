"""Turn a request for priors into the plain numbers that every engine takes."""

from collections.abc import Mapping

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import by_name
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.design.rows.known_matrices import checked_matrix
from mmanova_ppl.design.rows.residuals import check_group_varies
from mmanova_ppl.priors.families.default import Default
from mmanova_ppl.priors.families.embedded import Embedded
from mmanova_ppl.priors.families.known_correlation import KnownCorrelation
from mmanova_ppl.priors.prior import FAMILIES, NAMED, Prior, PriorRequest, Priors
from mmanova_ppl.priors.site import Site
from mmanova_ppl.priors.sites import site_of
from mmanova_ppl.support.errors import MmanovaError, listing, unknown
from mmanova_ppl.support.notes import Note, severity_of


def _as_prior(request: object, what: str) -> Prior:
    if request is None:
        return Default()
    if isinstance(request, str):
        if request not in NAMED:
            raise unknown("prior", request, list(NAMED))
        return NAMED[request]()
    if not isinstance(request, Prior):
        raise MmanovaError(f"{what} cannot be {request!r}. {_choices('batch')}")
    return request.family


def _choices(kind: str) -> str:
    classes = [each.__name__ for each in FAMILIES.values() if kind in each.sites]
    names = [name for name, each in NAMED.items() if kind in each.sites]
    return f"Use {', '.join(classes)}" + (f", or one of {listing(names, 12)}." if names else ".")


def requests_of(design: Design, request: PriorRequest) -> dict[str, Prior]:
    """What is asked for each name, not yet resolved. A name that is left out has the default."""
    if request is None:
        return {}
    groups = design.residual.groups
    if not isinstance(request, Mapping):
        prior = _as_prior(request, "`priors`")
        return {
            n: prior for n in design.covariance_sizes if prior.covers_residual or n not in groups
        }
    owners = {term.name: term.block or term.name for term in design.terms}
    names = list(dict.fromkeys([*owners, *design.sources, *design.covariance_sizes, RESIDUAL]))
    given = by_name(request, names, "priors")
    if RESIDUAL in given and not design.has_residual:
        raise MmanovaError(
            f"This model has no `{RESIDUAL}`: its errors are the known ones alone. Take that name "
            "out of `priors`."
        )
    asked = {name: _as_prior(each, f"The prior of `{name}`") for name, each in given.items()}
    # A name for several covariances gives way to any that is named itself.
    several = {
        source: [owners[t.name] for t in terms]
        for source, terms in design.sources.items()
        if source not in owners
    }
    shared: dict[str, Prior] = {}
    for name, members in (several | {RESIDUAL: list(groups)}).items():
        if name in asked:
            shared |= dict.fromkeys(members, asked.pop(name))
    by_owner: dict[str, Prior] = {}
    for name, prior in asked.items():
        if by_owner.setdefault(owner := owners.get(name, name), prior) is not prior:
            raise MmanovaError(
                f"`{owner}` has one covariance, so it takes one prior. Give only one."
            )
    return shared | by_owner


def _check_fits(design: Design, prior: Prior, site: Site) -> None:
    if site.kind == "batch" and site.name not in design.covariance_sizes:
        raise MmanovaError(f"`{site.name}` is fixed, so its prior is flat. Take it out of `fixed`.")
    if site.kind == "one level" and site.kind not in prior.sites:
        raise MmanovaError(
            f"`{site.name}` has one level, so its prior is Normal(mean, covariance) or "
            "InverseWishart(scale, df, mean=...)."
        )
    if site.kind == "one level" and prior.on_covariance and not design.served(site.name).all():
        raise MmanovaError(
            f"Only some responses have `{site.name}`, so its prior is flat or Normal(mean, "
            "covariance). Give one of those."
        )
    if site.kind not in prior.sites:
        raise MmanovaError(f"{site.what} cannot be {type(prior).__name__}. {_choices(site.kind)}")


def _keeps_from_zero(prior: Prior) -> bool:
    """Whether it is an inverse-Wishart with a scale, whose density vanishes fast enough there."""
    wishart = prior.wishart()
    return wishart is not None and not np.array_equal(wishart[0], np.zeros(np.shape(wishart[0])))


def _known_correlations(design: Design, correlation: object) -> dict[str, Prior]:
    if design.terms_differ:
        raise MmanovaError(
            "`correlation` needs the same terms for every response. Write one formula, or leave "
            "`correlation` out."
        )
    if len(design.covariance_sizes) != len(design.super_names) or design.errors.grouping_columns:
        raise MmanovaError(
            "`correlation` takes neither correlated slopes nor `residual_by`. Write `(x||g)`, or "
            "leave `correlation` out."
        )
    if not design.super_names:
        raise MmanovaError("This model has no covariance to estimate. Leave `correlation` out.")
    given = dict.fromkeys(design.super_names, correlation)
    if isinstance(correlation, Mapping):
        given = by_name(correlation, design.super_names, "correlation")
    if absent := [name for name in design.super_names if name not in given]:
        raise MmanovaError(f"`correlation` has no matrix for {listing(absent)}. Give one for each.")
    if design.has_residual and design.residual_df == 0:
        raise MmanovaError("The residual has no degrees of freedom. Drop a term, or add rows.")
    # A matrix that batches share is checked once, and stays one array.
    checked: dict[int, Prior] = {}
    for name, matrix in given.items():
        if id(matrix) not in checked:
            what = "The correlation matrix" + f" of `{name}`" * (matrix is not correlation)
            checked[id(matrix)] = KnownCorrelation(checked_matrix(matrix, design.responses, what))
    return {name: checked[id(given[name])] for name in design.super_names}


def with_covariance(request: PriorRequest) -> list[str]:
    """The terms that are given a prior on a covariance, so are batches even with one level."""
    if not isinstance(request, Mapping):
        return []
    return [
        name
        for name, prior in request.items()
        if isinstance(prior, Prior) and "one level" in prior.sites and prior.on_covariance
    ]


def resolve_priors(
    design: Design, request: PriorRequest, correlation: object = None
) -> tuple[Priors, list[str]]:
    """The prior of every covariance, and of any one-level term that has one, with notes."""
    asked, known = requests_of(design, request), {}
    if correlation is not None:
        if both := [name for name in asked if name in design.covariance_sizes]:
            raise MmanovaError(
                "`correlation` sets the prior of every covariance. "
                f"Take {listing(both)} out of `priors`."
            )
        known = _known_correlations(design, correlation)
    priors: dict[str, Prior] = {}
    sharing: dict[str, list[str]] = {}
    for name, prior in ({n: Default() for n in design.covariance_sizes} | known | asked).items():
        served = design.served(name)
        site = site_of(design, name).among(served)
        if name not in known:
            _check_fits(design, prior, site)
        if site.kind == "residual" and not _keeps_from_zero(prior):
            check_group_varies(design, design.errors, name)
        priors[name] = prior.resolve(site)
        if sentence := prior.note(priors[name], site):
            sharing.setdefault(sentence, []).append(name)
        if not served.all():
            priors[name] = Embedded(priors[name], served)
    return priors, [
        Note(sentence.replace("{}", listing(names)), severity_of(sentence))
        for sentence, names in sharing.items()
    ]
