"""A condition along the path that is a control itself becomes its bounds, which hold exactly."""

from dataclasses import replace

import casadi as ca

from ocp.program.program import Program, Undo
from ocp.statement.statement import Statement, unbounded


def bounds(program: Program, statement: Statement) -> tuple[Program, Undo]:
    controls, conditions = [list(phase.controls) for phase in program.phases], []
    for c in program.conditions:
        own, term = controls[c.phase], c.terms[0]
        same = [j for j, u in enumerate(own) if ca.is_equal(term.expression, u.symbol)]
        if same and term.place == "path":
            u = own[same[0]]
            lower, upper = ca.fmax(u.lower, c.lower), ca.fmin(u.upper, c.upper)
            own[same[0]] = replace(u, lower=lower, upper=upper)
        elif not (unbounded(c.lower) and unbounded(c.upper)):
            conditions.append(c)
    phases = (replace(x, controls=tuple(u)) for x, u in zip(program.phases, controls, strict=True))
    return replace(program, phases=tuple(phases), conditions=tuple(conditions)), Undo()
