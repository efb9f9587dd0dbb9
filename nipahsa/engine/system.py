"""What the engine solves, and the ways in which a run can end."""

from dataclasses import dataclass
from enum import IntEnum

from nipahsa import limits
from nipahsa.formulas.graph import Expr
from nipahsa.model.events import Event


@dataclass(frozen=True)
class System:
    """An initial value problem, with the quantities to take from it. Other symbols are inputs."""

    states: tuple[Expr, ...]
    rates: tuple[Expr, ...]
    initial: tuple[Expr, ...]
    events: tuple[Event, ...] = ()
    finals: tuple[Expr, ...] = ()
    peaks: tuple[Expr, ...] = ()
    traces: tuple[Expr, ...] = ()
    counts: tuple[Expr, ...] = ()  # states to watch for falling below zero
    # Pairs (i, j): state i is a sensitivity of state j, and may err as much as j may.
    companions: tuple[tuple[int, int], ...] = ()


class Status(IntEnum):
    """Saved runs hold these numbers."""

    OK = 0
    OK_STIFF = 1
    NOT_FINITE = 2
    STEP_TOO_SMALL = 3
    TOO_MANY_STEPS = 4
    RAISED = 5


STATUS_TEXT = {
    Status.OK: "ok",
    Status.OK_STIFF: "ok (stiff)",
    Status.NOT_FINITE: "failed: the equations gave NaN or infinity",
    Status.STEP_TOO_SMALL: "failed: the solution blows up or is singular",
    Status.TOO_MANY_STEPS: f"failed: more than {limits.STEPS:,} steps",
    Status.RAISED: "failed: the function raised an exception",
}
