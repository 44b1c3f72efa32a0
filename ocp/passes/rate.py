"""A limit on a quantity's rate is a bound on its total derivative. What it contains cannot jump."""

from dataclasses import replace

import casadi as ca

from ocp.program.program import Program, Undo, contains
from ocp.statement.statement import Statement


def rate(program: Program, statement: Statement) -> tuple[Program, Undo]:
    phases, conditions = list(program.phases), list(program.conditions)
    for k, phase in enumerate(program.phases):
        own = [i for i, c in enumerate(conditions) if c.kind == "rate" and c.phase == k]
        if not own:
            continue
        moving = [u for u in phase.controls if u.degree != 0]
        symbols = [x.symbol for x in program.states] + [u.symbol for u in moving]
        symbols += [program.time, program.along]
        speeds = [*phase.rates, *(u.slope for u in moving), 1, 1 / program.length]
        quantities = ca.vcat([conditions[i].terms[0].expression for i in own])
        slopes = ca.densify(ca.jtimes(quantities, ca.vcat(symbols), ca.vcat(speeds)))
        for i, slope in zip(own, ca.vertsplit(slopes), strict=True):
            conditions[i] = replace(conditions[i].of(slope), lower=-conditions[i].upper)
        controls = tuple(
            replace(u, continuous=contains(quantities, [u.symbol])) if u.degree is None else u
            for u in phase.controls
        )
        phases[k] = replace(phase, controls=controls)
    return replace(program, phases=tuple(phases), conditions=tuple(conditions)), Undo()
