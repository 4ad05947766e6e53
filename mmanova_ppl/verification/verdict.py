"""Decide whether draws follow a density."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mmanova_ppl.draws.verification import VariableCheck, Verification
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import counted, listing
from mmanova_ppl.support.threads import one_blas_thread
from mmanova_ppl.verification.findings import finding
from mmanova_ppl.verification.moves import Frame, moves_for
from mmanova_ppl.verification.target import Target, Variable
from mmanova_ppl.verification.trials import Screened, Trial

PILOT_SHARE, MOST_PILOT = 0.2, 1000
# Effective draws that a verdict needs, and draws in a chain to judge their number by.
FEWEST_EFFECTIVE, FEWEST_PER_CHAIN = 100, 20
# The gradient test hands on any move whose p-value is within this factor of failing.
SUSPECT = 10
MOST_STEPPED = 120
# Rounding can put a rare draw on the edge of its support. So few cannot bias the tests.
MOST_UNUSABLE = 1e-3


def verify_values(
    target: Target,
    values: Mapping[str, Floats],
    *,
    false_alarm: float,
    rng: np.random.Generator,
    most_draws: int | None = None,
) -> Verification:
    """Test draws of the model's value variables, each (chain, draw, ...) under its own name.

    The start of each chain aims the tests, and costs no evaluation of the density. The rest is
    thinned to `most_draws`, and each takes one gradient, or a few more if the draws look wrong.
    """
    points = target.points(values)
    chains, length = points.shape[:2]
    aiming = min(int(PILOT_SHARE * length), -(-MOST_PILOT // chains))
    kept = length - aiming if most_draws is None else min(length - aiming, most_draws // chains)
    tested = points[:, np.linspace(aiming, length - 1, kept).astype(int)]
    count = chains * kept
    undecided = Verification("inconclusive", float(false_alarm), count, 0, target.backend)
    if kept < FEWEST_PER_CHAIN or count < FEWEST_EFFECTIVE:
        reason = (
            f"There are too few draws: {counted(chains, 'chain')} of {length:,}. Take 1,000 or "
            "more. Independent draws belong in one chain."
        )
        return replace(undecided, reasons=(reason,))
    pilot = points[:, :aiming].reshape(-1, target.size)
    pilot = pilot[np.isfinite(pilot).all(axis=1)]
    if not len(pilot):
        return replace(undecided, verdict="disagree", reasons=("The draws are not finite.",))

    with one_blas_thread(), np.errstate(all="ignore"):
        frame = Frame.of(target.variables, pilot)
        trial = Trial(target, frame, tested)
        screened = trial.screen(moves_for(target.variables, frame, frame.standard(pilot)))
        if impossible := list(_impossible(trial)):
            return replace(undecided, verdict="disagree", reasons=tuple(impossible))
        hearing = _Hearing(trial, screened, false_alarm)
        hearing.hold(rng)
        return hearing.conclude(undecided)


def _impossible(trial: Trial) -> Iterator[str]:
    """What no draws of this density could do."""
    target, unusable = trial.target, np.flatnonzero(~np.isfinite(trial.values))
    is_walled = bool(target.model.potentials) and np.isneginf(trial.values).any()
    if is_walled or len(unusable) > MOST_UNUSABLE * trial.count:
        try:
            terms = target.terms(trial.points[unusable[:3]])
        except ValueError:
            terms = {}
        names = [name for name, each in terms.items() if not np.isfinite(each).all()]
        yield (
            f"The model's log density is not finite at {len(unusable):,} of the draws"
            + (f", because of {listing(names)}." if names else ".")
        )
    is_constant = (trial.points == trial.points[0]).all(axis=0) & (trial.frame.strides == 0)
    for variable in target.variables:
        if len(constant := variable.columns[is_constant[variable.columns]]):
            yield f"{variable.entry(constant[0])} is continuous, but is the same in every draw."


class _Hearing:
    """Holds each move's p-value: the gradient test's, until the paired test replaces it."""

    def __init__(self, trial: Trial, screened: list[Screened], false_alarm: float) -> None:
        self.trial, self.screened, self.false_alarm = trial, screened, false_alarm
        counts = [len(each.steps) for each in screened]
        self.kinds = np.repeat(np.arange(len(screened)), counts)
        self.places = np.concatenate([np.arange(count) for count in counts])
        self.columns = np.concatenate([each.moves.leaders for each in screened])
        self.p = np.concatenate([each.evidence.p_values(each.multiplicity) for each in screened])
        self.detectable = np.hstack(
            [each.evidence.detectable(false_alarm / each.multiplicity[0]) for each in screened]
        )
        self.leads = np.repeat([each.moves.leads for each in screened], counts)
        self.carries = np.repeat([each.moves.carries for each in screened], counts)
        self.p[np.repeat([each.moves.strides is not None for each in screened], counts)] = np.nan
        self.detectable[:, np.isnan(self.p)] = np.nan
        self.stepped = np.zeros(len(self.p), bool)
        self.convictions: dict[str, str] = {}
        self.has_walls = False

    def hold(self, rng: np.random.Generator) -> None:
        """Step the suspects, the plainest first, and then whatever a gradient cannot judge."""
        self.has_walls = self.trial.has_walls(rng)
        suspects = np.flatnonzero(self.p < SUSPECT * self.false_alarm)
        unjudged = np.setdiff1d(np.flatnonzero(np.isnan(self.p) | self.has_walls), suspects)
        unjudged = rng.permutation(unjudged)
        is_other = ~np.isin(self.columns[unjudged], self.trial.frame.hubs)
        suspects = suspects[np.lexsort((self.p[suspects], self.carries[suspects]))]
        unjudged = unjudged[np.lexsort((self.carries[unjudged], is_other))]
        for index in [*suspects, *unjudged]:
            name = self.trial.target.owner(self.columns[index]).name
            # A move that carries a failing variable along would fail too, under another's name.
            is_settled = bool(self.convictions) if self.carries[index] else name in self.convictions
            if not is_settled and self.stepped.sum() < MOST_STEPPED:
                self._step(index, name)

    def _step(self, index: int, name: str) -> None:
        trial, screened, move = self.trial, self.screened[self.kinds[index]], self.places[index]
        evidence = trial.step(screened, move)
        self.stepped[index], self.p[index] = True, evidence.p_values(screened.multiplicity)[0]
        self.detectable[:, [index]] = evidence.detectable(
            self.false_alarm / screened.multiplicity[0]
        )
        if self.p[index] < self.false_alarm:
            t = evidence.t[:, 0]
            test = int(np.abs(t).argmax())
            words = finding(trial.target, trial.frame.hubs, screened.moves, move, test, t[test])
            self.convictions[name] = words

    def _check(self, variable: Variable) -> VariableCheck:
        own = np.isin(self.columns, variable.columns)
        judged = own & (self.stepped | (self.p >= SUSPECT * self.false_alarm))
        # The best of the moves that an entry leads, and then the worst of the entries.
        best = np.full((len(variable.columns), 2), np.nan)
        led = judged & self.leads
        np.fmin.at(best, self.columns[led] - variable.columns[0], self.detectable[:, led].T)
        shift, spread = np.fmax.reduce(best, axis=0)
        return VariableCheck(
            name=variable.name,
            entries=len(variable.columns),
            test="paired" if self.stepped[own].any() else "gradient",
            p_value=float(self.p[judged].min(initial=1.0)),
            finding=self.convictions.get(variable.name, ""),
            detectable_shift=float(shift) if np.isfinite(shift) else None,
            detectable_spread=(
                float(spread) if np.isfinite(spread) and not variable.is_discrete else None
            ),
        )

    def conclude(self, undecided: Verification) -> Verification:
        trial = self.trial
        variables = [each for each in trial.target.variables if len(each.columns)]
        checks = sorted(map(self._check, variables), key=lambda c: (not c.finding, c.p_value))
        if self.convictions and trial.effective >= FEWEST_EFFECTIVE:
            verdict, reasons = "disagree", []
        else:
            reasons = list(self._doubts(checks))
            verdict = "inconclusive" if reasons else "agree"
        return replace(
            undecided,
            verdict=verdict,
            effective_draws=int(trial.effective),
            variables=tuple(checks),
            reasons=tuple(reasons),
            notes=tuple(self._notes()),
        )

    def _waiting(self, moves: np.ndarray) -> list[str]:
        """The variables that have some of these moves unstepped, and have not failed."""
        columns = self.columns[moves & ~self.stepped & ~(self.carries & bool(self.convictions))]
        names = [v.name for v in self.trial.target.variables if np.isin(v.columns, columns).any()]
        return [name for name in names if name not in self.convictions]

    def _doubts(self, checks: list[VariableCheck]) -> Iterator[str]:
        trial = self.trial
        if trial.effective < FEWEST_EFFECTIVE:
            yield (
                f"The draws are worth only {int(trial.effective)} independent ones, where "
                f"{FEWEST_EFFECTIVE} are needed. Take more, and see that the chains have converged."
            )
        if names := self._waiting(self.p < SUSPECT * self.false_alarm):
            yield (
                f"The gradient test doubts more entries of {listing(names)} than the paired test "
                "can take. Write any walls as bounds of the variables, or try a smaller model."
            )
        varies = (trial.points != trial.points[0]).any(axis=0)
        varying = {v.name for v in trial.target.variables if varies[v.columns].any()}
        if names := [c.name for c in checks if c.detectable_shift is None and c.name in varying]:
            yield (
                f"Nothing was learnt of {listing(names)}: no step from its draws has any density. "
                "Write it in coordinates that are free to move."
            )

    def _notes(self) -> Iterator[str]:
        if self.has_walls:
            yield "The density has walls, so the paired test was used in place of gradients."
        if names := self._waiting(np.isnan(self.p) | self.has_walls):
            yield (
                f"The paired test takes {MOST_STEPPED} moves, so some entries of {listing(names)} "
                "were left out of it at random."
            )
        if unusable := int(np.sum(~np.isfinite(self.trial.values))):
            yield f"Left out: {counted(unusable, 'draw')} at which the density is not finite."
