"""The paper's printed numbers beside ours, and ours again under the cause of each difference."""

import math
from dataclasses import dataclass

import ocp
from benchmarks.paper.paths import CLOCK, COLD_DURATIONS, DURATIONS, LOSS, best_start, optimum

PROTON = 1.67262192369e-27  # kg
TICK = math.exp(-4.5)  # the unit of time in which the paper's figures read their data
FIRST_STEP = 1.1
PAPER_MASS = {"parameters.mass": 40 * PROTON}


@dataclass(frozen=True)
class Row:
    name: str
    printed: float
    ours: float  # for the problem as the paper states it
    reproduced: float  # ours, under the cause
    cause: str


def _clock(gas):
    """d tau / dt, from psd / psd_0 = 1 / (1 - tau / 2), and the least time to psd = 1."""
    run = ocp.solve(ocp.load("no_loss", gas))
    fastest = ocp.solve(ocp.load("least_time", gas | {"parameters.two_body_loss": None}))
    return 2 * (1 - run.at(0)["psd"] / run.objective) / run.duration, fastest.duration


def clock_rows():
    ours, theirs = _clock({}), _clock(PAPER_MASS)
    return [
        Row("d tau / dt (1/s)", CLOCK, ours[0], theirs[0], "mass 40 m_p"),
        Row("time to psd = 1 (s)", 2.1, ours[1], theirs[1], "mass 40 m_p"),
    ]


def _steps(duration):
    """The final psd of the Monte-Carlo chain's start, and of the best 8 steps."""
    problem = ocp.load("paper_monte_carlo", {"goal.duration": duration})
    start = ocp.simulate(problem, {"time": [0, duration], "resonance_energy": [FIRST_STEP] * 2})
    return start.objective, ocp.solve(problem).objective


def monte_carlo_rows():
    seconds = round(_clock(PAPER_MASS)[1], 3)  # the paper's time to psd = 1, to the millisecond
    ours, theirs, cause = _steps(1.58), _steps(seconds * CLOCK), f"t_f = {seconds} s"
    free = optimum(1.58).objective, optimum(2 * CLOCK).objective
    return [
        Row("Monte Carlo, initial", 1.46230559, ours[0], theirs[0], cause),
        Row("Monte Carlo, final", 3.61615504, ours[1], theirs[1], cause),
        Row("Monte Carlo, optimal", 4.353382, *free, "t_f = 2 s"),
    ]


def _whole_ticks(duration):
    """The last whole tick before the duration, as the paper's legends give it."""
    ticks = math.floor(round(duration, 3) / TICK)
    return ticks * TICK, f"tau_f = {ticks} exp(-9/2)"


def two_body_rows():
    rows = []
    for duration, printed in zip(DURATIONS, (1.130252, 1.372708, 1.799202, 2.723558), strict=True):
        short, cause = _whole_ticks(duration)
        values = (optimum(tau, two_body_loss=LOSS).objective for tau in (duration, short))
        rows.append(Row(f"two-body psd, tau_f = {duration:.3f}", printed, *values, cause))
    return rows


def coldest_rows():
    maxima, starts = [], []
    markers = (3.214419, 1.509995), (3.9232, 4.659206), (4.267, 22.67983)
    for duration, (eta_0, maximum) in zip(COLD_DURATIONS, markers, strict=True):
        short, cause = _whole_ticks(duration)
        values = (optimum(tau, "1/T").objective for tau in (duration, short))
        maxima.append(Row(f"1/T, tau_f = {duration}", maximum, *values, cause))
        values = (best_start(tau, "1/T") for tau in (duration, short))
        starts.append(Row(f"eta_0 for 1/T, tau_f = {duration}", eta_0, *values, cause))
    return maxima + starts


def table():
    lines = [
        "| Number | Printed | Ours | Off by | Recomputed with | Gives | Off by |",
        "|---|---|---|---|---|---|---|",
    ]
    for row in clock_rows() + monte_carlo_rows() + two_body_rows() + coldest_rows():
        ours, again = (f"{x:.8g} | {x / row.printed - 1:+.1e}" for x in (row.ours, row.reproduced))
        lines.append(f"| {row.name} | {row.printed} | {ours} | {row.cause} | {again} |")
    return "\n".join(lines)
