"""The passes, in order."""

from collections.abc import Collection
from functools import partial

from ocp.passes.bounds import bounds
from ocp.passes.choose import choose
from ocp.passes.coordinate import coordinate
from ocp.passes.corners import corners
from ocp.passes.logarithm import logarithm
from ocp.passes.rate import rate
from ocp.passes.roots import roots
from ocp.passes.shape import shape
from ocp.passes.stages import stages
from ocp.program.program import Program
from ocp.statement.declarations import Expression
from ocp.statement.statement import Statement


def lowered(
    program: Program, statement: Statement, positive: Collection[str]
) -> tuple[Program, list[list[Expression]]]:
    """The program to discretise, and for each phase the user's variables in terms of its own.

    Those are the states of every shot, the controls, and the chosen parameters.
    """
    program = corners(roots(program, statement)[0], statement)[0]
    own = [x.symbol for x in program.states] + [u.symbol for u in program.phases[0].controls]
    seen = [own] * len(program.phases)
    chosen = [statement.model._parameters[name].symbol for name in statement.choose]
    for rewrite in (
        stages,  # its links are on the controls themselves, so it goes before these change
        shape,  # takes a control's coordinate away
        coordinate,
        partial(logarithm, positive=positive),
        rate,  # differentiates in the final variables
        choose,  # bounds are final by now, and any may contain a chosen parameter
        bounds,
    ):
        program, undo = rewrite(program, statement)
        seen = [undo(k, expressions) for k, expressions in enumerate(seen)]
        chosen = chosen if rewrite is stages else undo(0, chosen)
    return program, [own + chosen for own in seen]
