"""What a failed test says of the draws, in words."""

from mmanova_ppl.support.arrays import Integers
from mmanova_ppl.verification.identities import LOCATION, SKEW, SPREAD, TAILS
from mmanova_ppl.verification.moves import Axes, Moves, Together
from mmanova_ppl.verification.target import Target

# For a negative mean of the terms, and for a positive one.
FAULTS = {
    LOCATION: ("is too high", "is too low"),
    SPREAD: ("varies too much", "varies too little"),
    SKEW: ("has the wrong skew",) * 2,
    TAILS: ("has the wrong tails",) * 2,
}


def finding(target: Target, hubs: Integers, moves: Moves, move: int, test: int, t: float) -> str:
    """`test` is a row of `Evidence.t`."""
    column = moves.leaders[move]
    shape, hub = test, None
    if test >= moves.shapes:
        shape, place = divmod(test - moves.shapes, len(hubs))
        hub = hubs[place]
    subject = target.owner(column).entry(column)
    if isinstance(moves, Together):
        subject = f"`{target.owner(column).name}`, taken as a whole,"
        shape = SPREAD if moves.stretches else LOCATION
    if hub is not None:
        aspect = "spread" if shape == SPREAD else "mean"
        return f"{subject} has a {aspect} that depends wrongly on {target.owner(hub).entry(hub)}"
    given = ", given the rest" if isinstance(moves, Axes) and target.size > 1 else ""
    return f"{subject} {FAULTS[shape][int(t > 0)]}{given}"
