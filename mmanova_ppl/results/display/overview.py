"""What a fit shows first, in the order in which a reader needs it."""

from collections.abc import Callable, Sequence
from functools import partial

from mmanova_ppl.design.design import Design
from mmanova_ppl.results.display import sizes, spreads, wording
from mmanova_ppl.results.display.estimates import coefficient_table
from mmanova_ppl.results.display.wording import TextTable
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.errors import MmanovaError, counted
from mmanova_ppl.support.notes import Severity, severity_of

# Up to this many responses are all shown. Of more, a few are.
MOST_RESPONSES = 4
FEW_RESPONSES = 3
MOST_SHARE_COLUMNS = 9
MOST_COEFFICIENTS = 12


def shown_count(design: Design) -> int:
    count = len(design.responses)
    return count if count <= MOST_RESPONSES else FEW_RESPONSES


def tables(fit: Posterior) -> list[TextTable | str]:
    """Each source's size, then deviations and correlations by response, then coefficients.

    The reason stands in the place of a table that this fit cannot give.
    """
    count, shown = len(fit.design.responses), shown_count(fit.design)
    shares = count if count <= MOST_SHARE_COLUMNS else FEW_RESPONSES
    makers: dict[str, Callable[[], TextTable]] = {
        "shares": partial(sizes.share_table, fit, shares),
        "standard deviations": partial(spreads.deviation_table, fit, shown),
        "correlations": partial(spreads.correlation_table, fit, shown),
        "correlations of slopes": partial(spreads.slope_correlation_table, fit, shown),
        "heritabilities": partial(spreads.intraclass_table, fit, shown),
        "coefficients": partial(coefficient_table, fit, shown, MOST_COEFFICIENTS),
    }
    if count == 1:
        del makers["shares"]
    sources = sizes.source_table(fit)
    made: list[TextTable | str] = [sources] if sources.rows else []
    for name, make in makers.items():
        try:
            table = make()
            made += [table] * bool(table.rows)
        except MmanovaError as reason:
            made.append(f"The {name} are left out. {reason}")
    return made


def facts(fit: Posterior) -> dict[str, str]:
    return {
        "Formula": fit.design.formula,
        "Design": wording.design_sentence(fit),
        "Engine": wording.engine_sentence(fit),
    }


def notes_by_severity(fit: Posterior) -> dict[Severity, list[str]]:
    return {each: [note for note in fit.notes if severity_of(note) is each] for each in Severity}


def notes_heading(fit: Posterior, verbose: bool = False) -> str:
    """The heading of the notes that close a display, which counts those that are left out."""
    notes = notes_by_severity(fit)
    if verbose or not notes[Severity.ROUTINE]:
        return "Notes" * bool(notes[Severity.CAUTION] or notes[Severity.ROUTINE])
    more = f"`fit.notes` has {counted(len(notes[Severity.ROUTINE]), 'routine note')}"
    return f"Notes ({more} besides)" if notes[Severity.CAUTION] else f"{more}."


def has_levels(fit: Posterior) -> bool:
    return all(term.name in fit.draws.levels for term in fit.design.terms)


def plotted_responses(design: Design) -> Sequence[str]:
    """The responses of a figure that the report repeats for several terms or covariates."""
    return design.responses[: shown_count(design)]
