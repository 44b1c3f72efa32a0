"""Nine cooling problems in which a rate limit meets another condition, so the optimum has corners.

Each is the arguments of a Problem, and the objective that a feasible ramp of 40 knots attains.
"""

from benchmarks.lab.gases import Evaporation


def evaporation(species, atoms, temperature, depth, frequency, loss, **more):
    length, three_body = Evaporation.SPECIES[species]
    parameters = {
        "species": species,
        "initial_atoms": atoms,
        "initial_temperature": temperature,
        "initial_depth": depth,
        "trap_frequency": frequency,
        "scattering_length": length,
        "background_loss": loss,
        "three_body_loss": three_body,
    }
    return {"model": "evaporation", "parameters": parameters | more}


def potassium(model, density, temperature, decay_rate, losses, **more):
    parameters = {
        "species": "40K",
        "initial_density": density,
        "initial_temperature": temperature,
        "decay_rate": decay_rate,
        "resonance_field": 0.0198803,
        "resonance_slope": 0.0855,
        **dict(zip(("background_loss", "two_body_loss", "three_body_loss"), losses, strict=True)),
    }
    return {"model": model, "parameters": parameters | more}


def coldest(duration, atoms):
    return {"minimize": "temperature", "duration": duration, "reach": {"atoms": {"min": atoms}}}


def soonest(psd):
    return {"minimize": "duration", "reach": {"psd": {"min": psd}}}


def robust(kind, **halves):
    return {"robust": kind, "uncertainty": halves}


RATE_LIMITED = {
    "coldest_rubidium": (
        evaporation("87Rb", 2e6, 7.4e-6, 6.96e-5, 200, 0.015, frequency_exponent=0.4)
        | coldest(8.8, 6.15e5)
        | {"limits": {"eta": {"min": 8.25}, "depth": {"rate": 6.89e-5}}},
        1.972783e-7,
    ),
    "soonest_ytterbium": (
        evaporation("174Yb", 2.7e6, 1.4e-5, 1.16e-4, 220, 0.031, three_body_loss=0)
        | soonest(0.186)
        | {"limits": {"eta": {"min": 8.11}, "depth": {"max": 1.16e-4, "rate": 5.1e-4}}},
        9.273951,
    ),
    "coldest_lithium": (
        evaporation("7Li", 6.6e6, 1.1e-5, 1.22e-4, 440, 0.021)
        | coldest(1.4, 3.45e6)
        | {"limits": {"eta": {"rate": 0.723}, "depth": {"max": 9.89e-5, "rate": 2.79e-4}}},
        6.9988e-7,
    ),
    "robust_ytterbium": (
        evaporation("174Yb", 1.2e6, 7.7e-5, 7.57e-4, 1100, 0.065)
        | soonest(0.094)
        | {"limits": {"density": {"max": 1.44e20}, "depth": {"min": 3.36e-6, "rate": 0.0148}}}
        | robust("worst", trap_frequency="5 %", initial_atoms="10 %"),
        1.960999,
    ),
    "robust_rubidium": (
        evaporation("87Rb", 1.1e6, 3e-5, 3.14e-4, 1000, 0.18)
        | coldest(2.1, 2.24e5)
        | {
            "limits": {
                "eta": {"min": 8.58, "rate": 17.2},
                "depth": {"max": 2.51e-4, "rate": 3.67e-3},
            }
        }
        | robust("mean", initial_atoms="5 %", initial_temperature="2 %", trap_frequency="2 %"),
        4.414469e-7,
    ),
    "densest_rubidium": (
        evaporation("87Rb", 7.8e6, 7e-5, 6.59e-4, 400, 0.012)
        | {"maximize": "psd", "duration": 13.0}
        | {"limits": {"eta": {"max": 9.11}, "depth": {"rate": 2.14e-3}}},
        0.08776852,
    ),
    "robust_sodium": (
        evaporation("23Na", 5.1e6, 9.2e-5, 9.77e-4, 1800, 0.099, frequency_exponent=0.35)
        | coldest(0.39, 1.12e6)
        | {"limits": {"density": {"max": 1.34e20}, "depth": {"max": 6.1e-4, "rate": 8.08e-3}}}
        | robust("worst", trap_frequency="5 %", initial_temperature="2 %", initial_atoms="15 %"),
        3.605219e-6,
    ),
    "robust_potassium": (
        potassium("feshbach", 7e19, 4.8e-6, 120, (0.048, 8.3e-22, 1.1e-41))
        | {"maximize": "density", "duration": {}, "reach": {"psd": {"min": 0.222}}}
        | {"limits": {"eta": {"min": 5.03, "rate": 0.437}, "field": {"min": 0.019951113}}}
        | robust("worst", field_offset=9e-7, initial_density="3 %"),
        2.032063e19,
    ),
    "soonest_potassium": (
        potassium("feshbach_wide", 2.9e18, 1.3e-6, 170, (0.019, 1.8e-21, 3.4e-40), width=4.75e-8)
        | soonest(0.0745)
        | {"limits": {"field": {"max": 0.0199624783, "rate": 1.21e-5}}},
        6.89931,
    ),
}
