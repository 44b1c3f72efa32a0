"""The width of `feshbach_trap`, and the species that `evaporation` does not describe."""

import math

import periodictable
import pytest
from ocp.models._gas import is_fermion
from scipy import constants
from test_lab_models import (
    DECAY,
    TRAP_PSD,
    by_quad,
    codes,
    integrated,
    problem,
    solved,
    widths,
)

import ocp


def test_a_trap_with_a_width_against_quad():
    """A pair at x k_B T leaves with (x + 3) k_B T, and the cloud's energy is 3 N k_B T."""

    def rates(t, atoms, temperature):
        i0, i1 = by_quad((6e-6 - 0.2e-6 * t) / temperature, *widths(temperature))
        strength = DECAY * TRAP_PSD * atoms / 2e6 * (1e-6 / temperature) ** 3
        return -strength * i0, strength * (i0 - (i1 + 3 * i0) / 6)

    gas = problem("trap", {"goal.duration": 8}, width="47.5 nK", background_loss=0, two_body_loss=0)
    final = ocp.simulate(gas, {"time": [0, 8], "resonance_energy": [6e-6, 4.4e-6]}).final
    expected = integrated(rates, [2e6, 1e-6], 8)
    assert [final["atoms"], final["temperature"]] == pytest.approx(expected, rel=1e-7, abs=0)


def test_a_trap_with_a_narrow_line_has_the_narrow_optimum():
    """Gamma_0 << Gamma << k_B T / hbar, at the same Gamma_0 t."""
    narrow = {"width": "0.01 nK", "decay_rate": "9e-7 nK", "background_loss": 0, "two_body_loss": 0}
    solution = ocp.solve(problem("trap", {"goal.duration": 2e7}, **narrow))
    exact = TRAP_PSD / (1 - DECAY * TRAP_PSD * math.exp(-6) * 20 / 2)
    assert solution.objective == pytest.approx(exact, rel=2e-3)
    assert not solution.warnings


def test_a_trap_warns_of_a_line_too_narrow_to_thermalise_it():
    assert codes(solved("trap", width="0.1 nK")) == {"thermalisation"}


@pytest.mark.parametrize(
    ("species", "fermion"),
    [("6Li", True), ("40K", True), ("87Sr", True), ("7Li", False), ("39K", False), ("87Rb", False)],
)
def test_evaporation_warns_of_fermions(species, fermion):
    gas = problem("evaporation_psd", {"goal.duration": 0.1}, species=species)
    solution = ocp.simulate(gas, {"time": [0, 0.1], "depth": [300e-6, 290e-6]})
    assert ("fermion" in codes(solution)) == fermion


def test_a_fermion_has_an_odd_number_of_neutrons():
    cooled = {"H", "He", "Li", "Ne", "Na", "Mg", "Ar", "K", "Ca", "Cr", "Kr", "Rb", "Sr", "Cd"}
    cooled |= {"Xe", "Cs", "Ba", "Dy", "Ho", "Er", "Tm", "Yb", "Hg"}
    for element in (x for x in periodictable.elements if x.number):
        for isotope in (x for x in element if x.abundance):
            odd = (isotope.isotope - element.number) % 2
            if element.symbol in cooled or not odd:
                assert is_fermion(isotope.mass * constants.atomic_mass) == odd, isotope
