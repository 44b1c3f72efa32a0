"""The `two_body` scenario as a bare script: one Gauss segment in ln n and ln T, nothing checked."""

import math

import casadi as ca

HBAR, K_B, DALTON = 6.62607015e-34 / (2 * math.pi), 1.380649e-23, 1.66053906892e-27
MASS, DENSITY, TEMPERATURE = 39.96399817 * DALTON, 1e19, 1e-6
DECAY_RATE, TWO_BODY_LOSS, DURATION = 0.9e-9 * K_B / HBAR, 2e-20, 2.0
PSD = DENSITY * (2 * math.pi * HBAR**2 / (MASS * K_B * TEMPERATURE)) ** 1.5
DEGREE = 8

slopes, end, _ = ca.collocation_coeff(ca.collocation_points(DEGREE, "legendre"))
opti = ca.Opti()
ln_n, ln_t, eta = (opti.variable(1, DEGREE) for _ in range(3))
gamma = 2**1.5 * DECAY_RATE * PSD * ca.exp(ln_n - 1.5 * ln_t - eta)
states = ca.horzcat(ca.DM.zeros(2), ca.vertcat(ln_n, ln_t))
rates = ca.vertcat(-gamma - TWO_BODY_LOSS * DENSITY * ca.exp(ln_n), -gamma * (eta / 3 - 0.5))
opti.subject_to(states @ slopes == DURATION * rates)
final = states @ end
opti.minimize(1.5 * final[1] - final[0])
opti.set_initial(eta, 5.5)
opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
print(PSD * math.exp(-opti.solve().value(opti.f)))
