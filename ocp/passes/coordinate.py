"""Solve for a control's coordinate, if it still has one.

The control's own bounds stay conditions on the control, which is now an expression of the
coordinate and the state. Under a robust goal that is the state of the centre shot.
"""

from dataclasses import replace

import casadi as ca

from ocp.program.program import Program, Undo
from ocp.statement.statement import Statement


def coordinate(program: Program, statement: Statement) -> tuple[Program, Undo]:
    undo = Undo(
        tuple(
            [(u.symbol, u.alternative.inverse) for u in phase.controls if u.alternative]
            for phase in program.phases
        )
    )
    new = undo.rewrite(program)
    conditions = list(new.conditions)
    for i, old in enumerate(program.conditions):
        for u in program.phases[old.phase].controls:
            # There and back again is the identity, but CasADi does not see that.
            if u.alternative and ca.is_equal(old.terms[0].expression, u.alternative.expression):
                conditions[i] = conditions[i].of(u.symbol) if len(old.terms) == 1 else conditions[i]
    phases = []
    for phase in new.phases:
        controls = tuple(
            replace(u, name=a.name, scale=a.scale, local=True, alternative=None)
            if (a := u.alternative)
            else u
            for u in phase.controls
        )
        phases.append(replace(phase, controls=controls))
    return replace(new, phases=tuple(phases), conditions=tuple(conditions)), undo
