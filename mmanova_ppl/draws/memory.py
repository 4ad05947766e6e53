"""What a fit's draws would take in memory."""

from mmanova_ppl.design.design import Design
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.limits import memory_limit


def level_bytes(design: Design, draws: int) -> float:
    return 8.0 * draws * len(design.responses) * sum(term.size for term in design.terms)


def check_memory(design: Design, draws: int, levels: bool, known_correlation: bool) -> None:
    """Refuse a fit whose draws would not fit in `memory_limit`."""
    most = memory_limit()
    size = len(design.responses)
    matrices = len(design.super_names) + len(design.finite_names)
    covariances = 8.0 * draws * matrices * (size if known_correlation else size**2 + 1)
    needed = covariances + (level_bytes(design, draws) if levels else 0)
    if needed <= most:
        return
    remedies = [f"at most {int(draws * most / needed):,} draws (--draws)"]
    if covariances <= most:
        remedies.insert(0, "levels=False (--no-levels)")
    elif size > 20 and not known_correlation:
        remedies.append("a known `correlation=` (--correlation)")
    raise MmanovaError(
        f"{draws:,} draws would need {needed / 1e9:,.1f} GB, and the limit is "
        f"{most / 1e9:.3g} GB (MMANOVA_MEMORY_GB). Use {', or '.join(remedies)}."
    )
