"""The constants that tune the search. None of them loosens what a verified answer promises."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Caps. They count work and not seconds, so that a result does not depend on the machine.
    rounds: int = 80  # from one start
    nodes: int = 2500  # and eight more for each piece of a shape
    iterations: int = 400  # of one run of the solver
    work: float = 500_000  # iterations times variables, from all starts; about ten seconds
    failures: int = 3  # of the solver, from one start
    reseeds: int = 12  # with better controls, if there is an answer to keep by then
    stale_rounds: int = 10  # in which the worst error does not halve
    loosest: float = 1e-4  # no answer with a larger relative error is returned

    # The box. A log state that moves by 3 is still on a mesh that resolves it.
    log_box: float = 3.0
    linear_box: float = 10.0  # in scales; it grows while it holds the solver back
    far: float = 8.0  # scales from 0, beyond which a coordinate changes by factors
    shrink: float = 30.0  # of one span in one round: an arc may be far shorter than a node's cell

    # Conditions are elastic. Scaled multipliers are near 1, so the first penalty is usually exact.
    penalty: float = 100.0
    feasibility_from: float = 1e4  # if this is too low, it may be that no penalty will do
    highest_penalty: float = 1e10  # a slack that it leaves is below round-off

    # Meshes.
    span: float = 1.2  # the change of a log state that one segment is trusted with
    coarse: float = 1e-4  # the error of the states that is good enough on the way
    steps: int = 40  # of the survey for an affine control
    cells: int = 16  # segments of the survey for a control with a rate limit
    arc_attempts: int = 5  # surveys, each finer than the last
    arc_rounds: int = 14  # for the arcs that one survey shows
    moves: int = 3  # of their junctions; one that strays again is fenced in by the mesh
    strictest: float = 1e4  # how much finer a mesh gets for a replay that disagrees


TUNING = Tuning()
