"""`Layout`: the sparse set-up that all chains, and all response sets with the same gaps, share."""

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.gibbs.compiled.packing import Packed
from mmanova_ppl.gibbs.compiled.tables import Spectrum
from mmanova_ppl.gibbs.layout import sources
from mmanova_ppl.gibbs.layout.coefficients import spans_of
from mmanova_ppl.gibbs.layout.directions import families_of
from mmanova_ppl.gibbs.layout.matrices import Matrix, compiled, selection, times, widened
from mmanova_ppl.gibbs.layout.program import Program
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.threads import one_blas_thread

# Levels see only what a row observes, which mixes best, unless there are more patterns of gaps
# than this, or a dense block with more coefficients. They then see the rows as last completed.
MOST_PATTERNS, MOST_DENSE = 500, 100
# A covariance mixes as slowly as its two responses are seldom together, unless the gaps are
# integrated out. That is done below this share of rows, if patterns × d⁵ is no more than this.
SELDOM, MOST_MARGINAL_WORK = 0.35, 300_000
# The eigenvalues in one bin differ by about this share.
BIN_WIDTH = 0.15


def _gaps_slow_it(design: Design, kinds: sources.Kinds) -> bool:
    d, patterns = len(design.responses), kinds.patterns[kinds.pattern_of_kind].astype(float)
    together = (
        (patterns.T * np.bincount(kinds.of_row)) @ patterns if len(kinds.rows) else np.zeros(1)
    )
    least = together.min() + len(design.rows) - len(kinds.rows)
    return bool(least < SELDOM * len(design.rows) and len(patterns) * d**5 <= MOST_MARGINAL_WORK)


class Layout:
    """It depends on which responses are missing and which terms have a prior, but on no number.

    Attributes:
        blocks: The blocks' spans, in the order of their covariances.
        rows: Z for all the spans' terms, (row, level). X is `rows @ basis`.
        slots: The rows' cross-products by source: each residual group, then each kind of row.
        groups: The same by residual group alone.
        sources: Each source's covariance and block of its inverse, or -1 if it is set elsewhere.
            The last ones belong to the `proper` terms.
        marginal: As in `LooseRows`.
        tables: Its moves, forms and spectrum, as the compiled sweep takes them.
        work: Roughly the multiplications in one sweep.
    """

    def __init__(self, design: Design, priors: Priors) -> None:
        # Threaded BLAS rounds differently with the number of cores, and chains amplify that.
        with one_blas_thread():
            self._lay_out(design, priors)

    def _lay_out(self, design: Design, priors: Priors) -> None:
        indicators = sources.indicators(design)
        weights = {name: (z * z).sum(axis=0) for name, z in indicators.items()}
        self.spans = spans_of(design, priors, weights)
        n_blocks, n_groups = len(design.blocks), len(design.residual.groups)
        self.blocks, others = self.spans[:n_blocks], self.spans[n_blocks:]
        self.proper = [span for span in others if span.name in priors]
        terms = [(term, span) for span in self.spans for term in span.terms]
        self.rows = sparse.hstack([indicators.pop(term.name) for term, _ in terms], format="csr")
        self.basis = Matrix(sparse.block_diag([span.basis for _, span in terms], format="csr"))
        self.size = size = self.basis.shape[1]

        self.kinds = kinds = sources.kinds_of(design)
        self.marginal = design.residual.known is not None or _gaps_slow_it(design, kinds)
        self.group_of_row = sources.groups_of(design)
        densest = max((span.count for span in self.blocks if span.is_dense), default=0)
        costly = len(kinds.patterns) > MOST_PATTERNS or densest > MOST_DENSE
        # A rotated relationship is integrated out, which takes complete rows.
        related = n_groups == 1 and any(span.rotation for span in self.blocks)
        self.completes = (costly or related) and design.residual.known is None
        self.slots = self.groups = sources.row_slots(self.rows, self.basis, self.group_of_row)
        if len(kinds.rows) and not self.completes:
            of_row = self.group_of_row.copy()
            of_row[kinds.rows] = n_groups + kinds.of_row
            self.slots = sources.row_slots(self.rows, self.basis, of_row)

        table = [(n_blocks + group, 0, 0) for group in range(n_groups)]
        table += [(-1, 0, 0)] * len(kinds.examples)
        prior_slots = sources.prior_slots([*self.blocks, *self.proper], len(table), size)
        for place, span in enumerate(self.blocks):
            table += [(place, *pair) for pair in np.ndindex(len(span.terms), len(span.terms))]  # type: ignore[misc]
        self.sources = np.array(table + [(-1, 0, 0)] * len(self.proper), np.intp)

        gram = Matrix(selection(self.groups.coefficients, size).T @ self.groups.gram)
        flats = [span for span in others if span not in self.proper]
        families = families_of(gram, self.blocks, flats, self.proper)
        slots = self.slots, self.groups, prior_slots
        self.program = Program(families, self.blocks, *slots, self.sources[:, 0])
        self._lay_out_loose_rows()
        self.spectrum = self._spectrum(gram)
        self.tables = tuple(map(Packed, (self.program.moves, self.program.forms, self.spectrum)))
        self.work = self._work(len(design.responses))

    def _lay_out_loose_rows(self) -> None:
        chosen, width = self.kinds.rows, self.size + len(self.slots.sources)
        self.loose_design = compiled([times(self.rows[chosen], self.basis)])
        scores = Matrix((len(chosen), width))
        if self.completes:
            outer, inner = self.slots.steps
            scores = widened(times(inner[:, chosen].T, outer.T), width, self.size)
        self.loose_scores = compiled([scores])

    def _spectrum(self, gram: Matrix) -> Spectrum:
        """The first rotated relationship, if the rows do inform its coefficients independently."""
        none = Spectrum(-1, 0, compiled([Matrix((0, 0))]), np.zeros(0), np.zeros(1, np.intp))
        place = self.program.stages[0, 2]
        if self.slots.sources.any():
            return none
        if place < 0 or (span := self.blocks[place]).rotation is None or len(span.terms) > 1:
            return none
        places, slots = span.places[0], self.slots
        own = gram[places][:, places]
        weights = own.diagonal()
        if weights.min() <= 0 or abs(own).sum() > (1 + 1e-8) * weights.sum():
            return none
        chosen = np.searchsorted(slots.coefficients, places)
        scores = selection(chosen, len(slots.sources))
        pulls = compiled([sparse.hstack([slots.gram[chosen], -scores], format="csr")])
        logs = np.log(weights + np.median(weights) / 20) / BIN_WIDTH
        bins = np.unique(np.floor(logs), return_inverse=True)[1]
        return Spectrum(int(place), span.first, pulls, weights, np.r_[bins, bins.max() + 1])

    def _work(self, d: int) -> float:
        moves, forms = self.program.moves, self.program.forms
        matrices = moves.pulls, moves.directions, forms.matrix, self.loose_design, self.loose_scores
        m = d * max((len(span.terms) for span in self.blocks), default=1)
        products = len(moves.parts) + len(forms.owners) + 4 * len(self.kinds.rows)
        factors = (~moves.repeats).sum() / 4 + 3 * len(self.kinds.examples)
        factors += 40 * len(self.program.stages) + 3 * len(forms.pieces)
        entries = sum(len(matrix.values) for matrix in matrices)
        return float(d * entries + (m + 3) ** 2 * products + (m + 3) ** 3 * factors)
