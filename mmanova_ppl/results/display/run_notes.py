"""How a run went, in words. The engines report only data."""

from collections.abc import Iterator

from mmanova_ppl.draws import Convergence, Draws
from mmanova_ppl.draws.verification import Verification
from mmanova_ppl.support.errors import counted
from mmanova_ppl.support.notes import routine, serious

TITLES = {"nuts": "NUTS", "gibbs": "the Gibbs sampler", "metropolis": "the marginal engine"}
TITLES["the trace's"] = "the trace's sampler"
TITLES["exact"] = "the chain on the hyperparameters"


def faults(run: Convergence) -> str:
    """The limits that a run broke."""
    phrases = {
        f"R-hat is {run.rhat:.3f} (limit {run.most_rhat:.3g})": not run.rhat < run.most_rhat,
        f"the effective sample size is {run.ess:,.0f} (least {run.least_ess:,.0f})": (
            not run.ess > run.least_ess
        ),
        f"{run.divergences:,} of {run.iterations:,} iterations diverged": run.diverges,
    }
    return " and ".join(phrase for phrase, broken in phrases.items() if broken)


def sentence_case(title: str) -> str:
    return title[0].upper() + title[1:]


def _title(sampler: str) -> str:
    return TITLES.get(sampler, sampler)


def _failure(draws: Draws, run: Convergence) -> str:
    count = draws.shape[0] * draws.shape[1]
    cause, remedy = faults(run), "Ask for more draws (--draws)"
    if not cause:
        cause = f"{counted(count, 'draw')} are too few to tell"
    elif run.diverges and count >= run.least_ess:
        remedy = "Give weakly identified batches a proper prior such as `HalfT`, or drop them"
    elif draws.sampler != "nuts" and count >= run.least_ess:
        step = "step" if draws.sampler == "metropolis" else "sweep"
        cause += f", even keeping one {step} in {draws.diagnostics.thin:,}"
        remedy = 'Do not trust these results: try engine="pymc", which is NUTS'
    return f"{sentence_case(_title(draws.sampler))} did not converge: {cause}. {remedy}."


def _retries(draws: Draws) -> Iterator[str]:
    abandoned = draws.diagnostics.abandoned
    for place, run in enumerate(abandoned):
        outcome = f"{_title(draws.sampler)} took over"
        if run.sampler == draws.sampler:
            outcome = "it was run again with safer settings"
        first = all(each.sampler != run.sampler for each in abandoned[:place])
        which = "first" if first else "second"
        yield f"In a {which} run of {_title(run.sampler)} {faults(run)}, so {outcome}."


def _for_the_record(draws: Draws, asked: int, posterior: str) -> Iterator[str]:
    report, (chains, length) = draws.diagnostics, draws.shape
    if posterior == "sequential" and draws.sampler == "gibbs":
        yield "Where rejection gave out, a draw is the end of a Gibbs chain of its own."
    if chains * length != asked:
        yield f"The draws were rounded up to {chains * length:,}, for {chains} chains."
    yield from _retries(draws)
    if (kept := report.convergence) is not None and draws.converged and draws.engine == "analytic":
        opening = "Gibbs sampler on the strata: over every log determinant and trace"
        if draws.sampler == "exact":
            opening = "The hyperparameters come from a chain: over them and every criterion"
        yield (
            f"{opening}, R-hat is at most {kept.rhat:.3f} and the effective sample size at "
            f"least {kept.bulk * chains * length / kept.iterations:,.0f}."
        )


def _cause(verdict: Verification) -> str:
    findings = [each.finding for each in verdict.variables if each.finding]
    cause = [*findings, *verdict.reasons][0].partition(". ")[0].rstrip(".")
    return cause[0].lower() + cause[1:]


def _on_verification(draws: Draws) -> Iterator[str]:
    report, title = draws.diagnostics, _title(draws.sampler)
    failed = "draws failed the test against the PyMC model"
    if report.rejected is not None:
        yield (
            f"An earlier sampler's {failed}, so {title} took over: {_cause(report.rejected)}. "
            "Please report this."
        )
    if report.too_large:
        yield (
            f"This model is too large for PyMC to verify the draws in passing: {report.too_large}."
        )
    if (verdict := report.verification) is None:
        return
    if verdict:
        yield routine(
            f"PyMC's density verified {verdict.draws:,} of the sampler's draws. "
            "`fit.verification` says how large an error it would have caught."
        )
    elif report.is_refuted:
        yield serious(
            f"{sentence_case(title)}'s {failed}: {_cause(verdict)}. "
            'Do not trust them: try engine="pymc".'
        )
    else:
        yield f"PyMC could not verify the draws: {_cause(verdict)}. See `fit.verification`."


def run_notes(draws: Draws, asked: int, posterior: str) -> list[str]:
    """What `Fit.notes` says of the sampling, when `asked` draws of `posterior` were wanted."""
    report, notes = draws.diagnostics, []
    if posterior == "sequential":
        notes.append(
            "These draws follow the paper's order, which leaves the residual unrestricted. They "
            "match the model's posterior only if every batch varies far more than the noise."
        )
    # It could not change the conclusion, but it explains a wait of minutes.
    if report.backend_reason:
        reason = report.backend_reason.rstrip(".")
        notes.append(f"NUTS ran on the `{report.backend}` back end, not the tape, as {reason}.")
    if report.other_density:
        notes.append(
            f"The trace may be of a changed model: {report.other_density}. The results cover only "
            "the formula's terms, and the residual's finite population is all that those leave. "
            "Those that assume normal errors are refused."
        )
    notes += map(routine, _for_the_record(draws, asked, posterior))
    notes += _on_verification(draws)
    if report.convergence is not None and not draws.converged and not report.is_refuted:
        notes.append(serious(_failure(draws, report.convergence)))
    return notes


def engine_phrase(draws: Draws) -> str:
    """The engine's name, with what drew the draws and what checked them."""
    report = draws.diagnostics
    if draws.engine == "analytic":
        return f"analytic (closed form), {draws.sampler} sampler"
    if draws.sampler not in ("nuts", "gibbs", "metropolis"):
        return f"{draws.engine}, {draws.sampler} sampler" + ", on a changed model" * bool(
            report.other_density
        )
    how = f"drawn by {_title(draws.sampler)}"
    if draws.sampler == "nuts":
        model = "a changed PyMC model" if report.other_density else "the PyMC model"
        backend = f", with the {report.backend} back end" * bool(report.backend)
        return f"{draws.engine} ({how} on {model}{backend})"
    how += " in pm.sample" * ("sweeps" in draws.sample_stats)
    outcome = (
        "verified" if report.verification else "REFUTED" if report.is_refuted else "not verified"
    )
    return f"{draws.engine} ({how}, {outcome} by PyMC)"
