"""A trajectory, with its exact derivatives by the unknowns.

Beside dy/dt = f(y, u, t, p) run the variational equations for S = dy/dz,

    dS/dt = f_y S + f_u du/dz + f_p dp/dz,      S(0) = 0,

in the same steps (Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, section
I.14). S starts at 0 even if an initial value is unknown, since y is measured from that value.

A control may be given by a signal s = g(u, p) that contains an unknown, as a magnetic field does
the position of a resonance. So u is written as one step of Newton's method, u = v - (g(v, p) - s)
/ g'(v, p). If g is a straight line this is exact from v = 0. Otherwise v is the root, found
numerically, and there the step has the root's own derivative.
"""

from typing import Any

import casadi as ca
import numpy as np

from ocp.fitting.steps import Stepper
from ocp.numerics.integrator import Integrator
from ocp.numerics.kernel import Kernel
from ocp.statement.declarations import Expression
from ocp.verification.physics import Physics


def _finite(x: Expression) -> Expression:
    """0 times infinity arises at single points, as in the derivative of t^b at t = 0."""
    return ca.if_else(ca.fabs(x) < 1e300, x, 0)


class Equations:
    """Of the state (y, S), the inputs (s, v), the time, and the parameters (p, dp/dz).

    `free` holds the places of the unknowns in p. With none, these are the model's own equations.
    """

    def __init__(
        self,
        physics: Physics,
        free: tuple[int, ...],
        signals: tuple[str, ...],
        names: tuple[str, ...],
    ) -> None:
        function, count = physics.kernel.function, len(free) // 2
        y, v, t, p = function.sx_in()
        s, quantities = ca.SX.sym("s", len(signals)), function.call([y, v, t, p])[1]
        controls = [ca.SX(0, 1)]
        for j, name in enumerate(signals):
            g = quantities[physics.column[name]]
            slope = ca.jacobian(g, v[j])
            step = v[j] - (g - s[j]) / slope
            controls.append(step if ca.depends_on(slope, v[j]) else ca.substitute(step, v[j], 0))
        u = ca.vcat(controls)
        self.states: int = y.size1()
        self.curved = bool(signals) and bool(ca.depends_on(u, v))
        rates, quantities, *_, constants = function.call([y, u, t, p])
        measured = quantities[[physics.column[name] for name in names]]
        for i in np.flatnonzero(physics.log).tolist():  # such a state must start positive
            measured *= ca.if_else(constants[i] > 0, 1, np.nan)

        sensitivity, slopes = ca.SX.sym("S", y.size1(), count), ca.SX.sym("slopes", 2 * count)

        seeds = ca.vertcat(sensitivity, ca.diag(slopes[:count]), ca.diag(slopes[count:]))
        moving, rates = ca.vertcat(y, p[list(free)] if free else ca.SX(0, 1)), ca.cse(rates)

        def forward(values: Expression) -> Expression:
            return ca.vec(ca.jtimes(values, moving, ca.densify(seeds))) if count else ca.SX(0, 1)

        def function_of(values: Expression, change: Expression) -> Any:
            both = ca.densify(ca.vertcat(values, change))
            return ca.Function("extended", inputs, [both], {"cse": True})

        inputs = [ca.vertcat(y, ca.vec(sensitivity)), ca.vertcat(s, v) if self.curved else s, t]
        inputs.append(ca.vertcat(p, slopes))
        changes = [forward(rates)]
        self._rates = function_of(rates, _finite(changes[0]))
        # Most models need no guard, and without it reverse mode is safe, if it is cheaper.
        changes += [ca.vec(ca.jacobian(rates, moving) @ seeds)] if count else []
        self._bare = min((function_of(rates, x) for x in changes), key=lambda f: f.n_instructions())
        self.rates = Kernel(self._rates)
        self.measure = Kernel(function_of(measured, _finite(forward(measured))))
        self._integrators: dict[int, Integrator] = {}
        self._steppers: dict[tuple[bool, bool], Stepper] = {}

    def integrator(self, columns: int) -> Integrator:
        if columns not in self._integrators:
            self._integrators[columns] = Integrator(self._rates, columns)
        return self._integrators[columns]

    def stepper(self, steady: bool, guarded: bool) -> Stepper:
        if (key := (steady, guarded)) not in self._steppers:
            self._steppers[key] = Stepper(self._rates if guarded else self._bare, steady)
        return self._steppers[key]
