"""What a fit's draws would take in memory."""

from mmanova_ppl.design.design import Design
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.limits import MODEST_LEVEL_BYTES, memory_limit

# Breeding values are what a pedigree is fitted for, so they are kept up to a larger size.
MODEST_PEDIGREE_BYTES = 1e9
# For each draw: the copies that R-hat and the effective size of one series need.
WORKING_BYTES = 200.0


def level_bytes(design: Design, draws: int) -> float:
    return 8.0 * draws * len(design.responses) * sum(term.n_levels for term in design.terms)


def keeps_levels(design: Design, draws: int, known_correlation: bool) -> bool:
    """Whether to keep the levels' draws, if the user did not say."""
    needed = level_bytes(design, draws)
    if any(block.relationship and block.relationship.has_sparse_inverse for block in design.blocks):
        return needed <= MODEST_PEDIGREE_BYTES
    return needed <= MODEST_LEVEL_BYTES or not known_correlation


def check_memory(design: Design, draws: int, levels: bool, known_correlation: bool) -> None:
    """Refuse a fit whose draws would not fit in `memory_limit`."""
    most = memory_limit()
    d = len(design.responses)
    matrices = len(design.super_names) + len(design.finite_names)
    covariances = 8.0 * draws * matrices * (d if known_correlation else d**2 + 1)
    covariances += WORKING_BYTES * draws
    needed = covariances + (level_bytes(design, draws) if levels else 0)
    if needed <= most:
        return
    remedies = [f"at most {int(draws * most / needed):,} draws (--draws)"]
    if covariances <= most:
        remedies.insert(0, "levels=False (--no-levels)")
    elif d > 20 and not known_correlation:
        remedies.append("a known `correlation=` (--correlation)")
    raise MmanovaError(
        f"{draws:,} draws would need {needed / 1e9:,.3g} GB, and the limit is "
        f"{most / 1e9:.3g} GB (MMANOVA_MEMORY_GB). Use {', or '.join(remedies)}."
    )
