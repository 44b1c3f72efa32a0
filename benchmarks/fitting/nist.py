"""NIST's Statistical Reference Datasets for nonlinear regression, as differential equations.

    python -m benchmarks.fitting.nist FOLDER [NAME ...]

FOLDER holds NIST's .dat files. They are not part of this project: take them from NIST, or from
the folder NIST_STRD in the source of lmfit. NIST's x is the time, counted from ORIGINS where it
is negative, and no parameter is bounded.
"""

import math
import re
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np

import ocp

ORIGINS = {"Thurber": -3.1, "Roszman1": -5000}


def solved(model, initial, rate, name="y", log=False):
    """A state with dy/dt = rate(y)."""
    y = model.state(name, initial, log=log)
    model.dynamics(**{name: rate(y)})
    return y


def saturating(order):
    return lambda m, t, b1, b2: solved(m, 0, lambda y: b1 * b2 * (1 - y / b1) ** order)


def decay(model, name, initial, rate):
    return solved(model, initial, lambda y: -rate * y, name)


def bell(model, name, centre, width):
    """exp(-((t - centre) / width)^2), by its logarithm, which does not underflow at t = 0."""
    slope = -2 * (model.time - centre) / width**2
    return ca.exp(solved(model, -((centre / width) ** 2), lambda y: slope, name))


def wave(model, name, cosine, sine, period):
    x, v = model.state(name, cosine), model.state(f"{name}_slope", sine)
    model.dynamics(**{name: math.tau / period * v, f"{name}_slope": -math.tau / period * x})
    return x


def polynomial(model, name, *terms):
    slope = sum(k * c * model.time ** (k - 1) for k, c in enumerate(terms) if k)
    return solved(model, terms[0], lambda y: slope, name)


def rational(model, above, below):
    model.output("y", polynomial(model, "above", *above) / polynomial(model, "below", *below))


def thurber(m, t, *b):
    origin = ORIGINS["Thurber"]

    def moved(c):
        return [
            sum(math.comb(n, k) * origin ** (n - k) * c[n] for n in range(k, 4)) for k in range(4)
        ]

    rational(m, moved(b[:4]), moved((1, *b[4:])))


def roszman(m, t, b1, b2, b3, b4):
    x = ORIGINS["Roszman1"]
    first = b1 - b2 * x - ca.atan(b3 / (x - b4)) / math.pi
    solved(m, first, lambda y: b3 / math.pi / ((x + t - b4) ** 2 + b3**2) - b2)


def lanczos(m, t, *b):
    m.output("y", sum(decay(m, f"y{i}", b[i], b[i + 1]) for i in (0, 2, 4)))


def gauss(m, t, *b):
    bells = b[2] * bell(m, "first", b[3], b[4]) + b[5] * bell(m, "second", b[6], b[7])
    m.output("y", decay(m, "floor", b[0], b[1]) + bells)


def enso(m, t, *b):
    waves = [(b[1], b[2], 12), (b[4], b[5], b[3]), (b[7], b[8], b[6])]
    m.output("y", b[0] + sum(wave(m, f"wave{i}", *own) for i, own in enumerate(waves)))


def chwirut(m, t, b1, b2, b3):
    decay(m, "y", 1 / b2, b1 + b3 / (b2 + b3 * t))


def nelson(m, t, b1, b2, b3):
    """Its y is a logarithm, and its second predictor is a parameter that each shot sets."""
    heat = m.parameter("x2", 1)
    solved(m, b1, lambda y: -b2 * ca.exp(-b3 * heat))


EQUATIONS = {
    "Misra1a": saturating(1),
    "Misra1b": saturating(1.5),
    "Misra1c": saturating(3),
    "Misra1d": saturating(2),
    "BoxBOD": saturating(1),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), chwirut),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), lanczos),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), gauss),
    "DanWood": lambda m, t, b1, b2: solved(m, 0, lambda y: b1 * b2 * t ** (b2 - 1)),
    "Kirby2": lambda m, t, *b: rational(m, b[:3], (1, *b[3:])),
    "Hahn1": lambda m, t, *b: rational(m, b[:4], (1, *b[4:])),
    "MGH09": lambda m, t, b1, b2, b3, b4: rational(m, (0, b1 * b2, b1), (b4, b3, 1)),
    "MGH10": lambda m, t, b1, b2, b3: solved(
        m, b1 * ca.exp(b2 / b3), lambda y: -b2 * y / (t + b3) ** 2, log=True
    ),
    "MGH17": lambda m, t, b1, b2, b3, b4, b5: m.output(
        "y", b1 + decay(m, "slow", b2, b4) + decay(m, "fast", b3, b5)
    ),
    "Thurber": thurber,
    "Roszman1": roszman,
    "Nelson": nelson,
    "ENSO": enso,
    "Rat42": lambda m, t, b1, b2, b3: solved(
        m, b1 / (1 + ca.exp(b2)), lambda y: b3 * y * (1 - y / b1)
    ),
    "Rat43": lambda m, t, b1, b2, b3, b4: solved(
        m, b1 / (1 + ca.exp(b2)) ** (1 / b4), lambda y: b3 / b4 * y * (1 - (y / b1) ** b4)
    ),
    "Eckerle4": lambda m, t, b1, b2, b3: m.output(
        "y", b1 / b2 * bell(m, "bell", b3, math.sqrt(2) * b2)
    ),
    "Bennett5": lambda m, t, b1, b2, b3: decay(m, "y", b1 * b2 ** (-1 / b3), 1 / (b3 * (b2 + t))),
}


@dataclass(frozen=True)
class Reference:
    starts: np.ndarray  # the far one and the near one
    values: np.ndarray
    errors: np.ndarray
    data: dict


def read(path):
    text = path.read_text("ascii")
    table = np.array([row.split() for row in re.findall(r"(?m)^ *b\d+ *=(.*)$", text)], float).T
    y, x, *more = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    x -= ORIGINS.get(path.stem, 0)
    data = {"time": x, "y": np.log(y), "x2": more[0]} if more else {"time": x, "y": y}
    return Reference(table[:2], table[2], table[3], data)


def fit(name, start, data):
    """The values and the errors."""
    model, free = ocp.Model(name), [f"b{i + 1}" for i in range(len(start))]
    EQUATIONS[name](model, model.time, *map(model.parameter, free, start))
    result = ocp.fit(ocp.Problem(model), data, free, residuals="absolute")
    order = list(range(len(free)))
    if name == "MGH17" and result.values["b4"] > result.values["b5"]:
        order = [0, 2, 1, 4, 3]  # its two decays can change places
    return [np.array(list(own.values()))[order] for own in (result.values, result.errors)]


def digits(found, certified):
    """The fewest that agree. NIST certifies eleven."""
    return -math.log10(max(np.abs(found / certified - 1).max(), 1e-11))


def main(folder, *names):
    print("| Problem | Start | Digits of the values | Digits of the errors | CPU (s) |")
    print("|---|---|---|---|---|")
    for name in names or EQUATIONS:
        reference = read(Path(folder) / f"{name}.dat")
        for label, start in zip(("far", "near"), reference.starts, strict=True):
            began = time.process_time()
            try:
                values, errors = fit(name, start, reference.data)
                pairs = (values, reference.values), (errors, reference.errors)
                result = " | ".join(f"{digits(*pair):.1f}" for pair in pairs)
            except ocp.SolveError as error:
                result = f"{error.reason} | "
            print(
                f"| {name} | {label} | {result} | {time.process_time() - began:.2f} |", flush=True
            )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
