"""The paper's five data figures. `points` is the number of points along a curve."""

import numpy as np
from matplotlib.figure import Figure

import ocp
from benchmarks.paper import monte_carlo
from benchmarks.paper.paths import COLD_DURATIONS, DURATIONS, LOSS, best_start, finals, optimum
from benchmarks.paper.printed import FIRST_STEP

COLOURS = ("#0072b2", "#009e73", "#e69f00", "#d55e00")  # told apart with any colour vision
ETA_0, TAU, GAIN = r"$\eta_0$", r"$\tau$", r"psd$_f$ / psd$_0$"
EARLY_MOVES = 500


def _panels(*labels):
    figure = Figure(figsize=(9, 3.8) if labels[1:] else (7, 4), layout="constrained")
    panels = figure.subplots(1, len(labels), squeeze=False)[0]
    for axes, letter, (x, y) in zip(panels, "ab", labels, strict=False):
        axes.set(xlabel=x, ylabel=y)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        if labels[1:]:
            axes.set_title(f"({letter})", loc="left")
    return figure, panels


def _against_start(axes, starts, durations, objective, relative=False, **losses):
    """Lines are Euler-Lagrange paths. Circles are collocation, which knows nothing of those."""
    best = [optimum(duration, objective, **losses) for duration in durations]
    starts = np.union1d(starts, [round(solution.at(0)["eta"], 6) for solution in best])
    curves = finals(starts, durations, objective, **losses)
    for solution, curve, colour in zip(best, curves, COLOURS, strict=False):
        unit = solution.objective if relative else 1
        axes.plot(
            starts, curve / unit, color=colour, label=rf"$\tau_f$ = {round(solution.duration, 3)}"
        )
        axes.plot(solution.at(0)["eta"], solution.objective / unit, "o", color=colour, mfc="none")
    axes.set_xlim(starts[0], starts[-1])
    axes.legend(frameon=False)


def _cooling_path(axes, solution):
    tau = np.linspace(0, solution.duration, 200)
    gas = solution.at(tau)
    axes.plot(tau, gas["psd"], color=COLOURS[3], label="psd / psd$_0$")
    axes.plot(tau, gas["density"], color=COLOURS[0], label="$n / n_0$", lw=4, alpha=0.5)
    axes.plot(tau, gas["temperature"], color=COLOURS[1], label="$T / T_0$")
    axes.plot(tau, gas["resonance_energy"], "k:", label=r"$E_\mathrm{res}$ / 4.5 $k_B T_0$")
    axes.set(xlim=(0, solution.duration), ylim=(0, None))
    axes.legend(frameon=False)


def no_loss(points):
    figure, (a, b) = _panels((ETA_0, GAIN), (TAU, "relative to the start"))
    _against_start(a, np.linspace(3, 7, points), DURATIONS, "psd")
    _cooling_path(b, optimum(1.7))
    return figure


def monte_carlo_paths(final, moves):
    figure, (axes,) = _panels((TAU, r"$E_\mathrm{res}$ / 4.5 $k_B T_0$"))
    problem, free = ocp.load("paper_monte_carlo"), optimum(final.duration)
    tau, edges = np.linspace(0, final.duration, 200), np.linspace(0, final.duration, 9)
    middles, steps = (edges[1:] + edges[:-1]) / 2, ocp.solve(problem)
    chain = {
        "initial": ocp.simulate(problem, {"time": edges, "resonance_energy": [FIRST_STEP] * 9}),
        f"{EARLY_MOVES} moves": monte_carlo.run(EARLY_MOVES),
        f"{moves:,} moves": final,
    }
    for (name, solution), colour in zip(chain.items(), COLOURS, strict=False):
        energy, label = (
            solution.at(middles)["resonance_energy"],
            f"{solution.objective:.5f}  {name}",
        )
        axes.stairs(energy, edges, baseline=None, color=colour, lw=1.8, label=label)
    label = f"{steps.objective:.5f}  collocation, 8 steps"
    axes.plot(middles, steps.at(middles)["resonance_energy"], "ko", mfc="none", label=label)
    label = f"{free.objective:.5f}  free optimum"
    axes.plot(tau, free.at(tau)["resonance_energy"], color=COLOURS[3], label=label)
    axes.set(xlim=(0, final.duration), ylim=(0, 1.2))
    axes.legend(frameon=False, title=GAIN, alignment="left", loc="lower left", fontsize=9)
    return figure


def objectives(points):
    figure, (a, b) = _panels((ETA_0, "$T_0 / T_f$"), (r"$\tau_f$", f"best {ETA_0}"))
    _against_start(a, np.linspace(2.5, 5.5, points), COLD_DURATIONS, "1/T")
    durations = np.linspace(0.01, 1.9, max(points // 3, 2))
    labels = {"n/T": "$n/T$", "psd": "$n/T^{3/2}$", "n/T^2": "$n/T^2$", "1/T": "$1/T$"}
    for (objective, label), dashes in zip(labels.items(), ("--", "-", "-.", ":"), strict=True):
        starts = [best_start(duration, objective) for duration in durations]
        b.plot(durations, starts, "k" + dashes, label=label)
    for duration, colour in zip(COLD_DURATIONS, COLOURS, strict=False):
        b.plot(duration, best_start(duration, "1/T"), "o", color=colour, mfc="none")
    b.set(xlim=(0, 2), ylim=(2.5, 5.9))
    b.legend(frameon=False, title="maximised")
    return figure


def background(points):
    figure, (a, b) = _panels((ETA_0, GAIN), (TAU, "relative to the start"))
    _against_start(a, np.linspace(3.5, 6, points), DURATIONS, "psd", background_loss=LOSS)
    _cooling_path(b, optimum(DURATIONS[-1], background_loss=LOSS))
    return figure


def two_body(points):
    figure, (a, b) = _panels((ETA_0, "psd$_f$ / its maximum"), (TAU, r"$\eta$"))
    starts = np.linspace(4.25, 4.45, points)
    _against_start(a, starts, DURATIONS, "psd", relative=True, two_body_loss=LOSS)
    a.set(ylim=(0.98, 1.002), xticks=np.linspace(4.25, 4.45, 5), yticks=np.linspace(0.98, 1, 5))
    for duration, colour in zip(DURATIONS, COLOURS, strict=True):
        tau = np.linspace(0, duration, 100)
        b.plot(tau, optimum(duration, two_body_loss=LOSS).at(tau)["eta"], color=colour)
    b.set(xlim=(0, None), ylim=(4.25, 4.52))
    return figure
