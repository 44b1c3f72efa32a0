import math
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants as si

from ocp.errors import InputError
from ocp.files.quantities import isotope_mass, split_quantity, to_si, unit_factor

# SciPy's constants are the independent check; they are CODATA 2022 from SciPy 1.15.
BOHR = si.value("Bohr radius")
SPELLINGS = [
    ("m^-3", "plain", 1e19, "1e13 cm^-3|10¹³ cm⁻³|1×10^13/cc|1e13cm-3|1e13 /cm^3|1e13 per cm3"),
    ("m^-3", "plain", 1e19, "1.0 x 10**13 1/cm^3|1E+13 CM−3|1e13 atoms/cm³|10 um^(-3)|1d19 m -3"),
    ("m^-3", "plain", 1e19, r"$10^{13}\,\mathrm{cm}^{-3}$|1·10¹³ [cm^-3]"),
    ("m^3/s", "plain", 2e-20, "2 × 10−14 cm3/s|2e-14 cm3 s-1|2,0e–14 cm³·s⁻¹|2e-14 cc / sec"),
    ("m^6/s", "plain", 4.3e-41, "4.3e-29 cm^6/s|4.3×10⁻²⁹ cm⁶ s⁻¹"),
    ("K", "plain", 1e-6, "1uK|1 µK|1 μK|1 μ K|1 uk|1 muK|1 microkelvin|1 micro Kelvin|1 ÂµK"),
    ("K", "plain", 1e-6, "1000\u00a0nK|1 000 nK|.001 mK|0,001 mk|+1. uK|1 µ\u212a"),
    ("K", "energy", si.h * 2e4 / si.k, "20 kHz|20 KHz|0.02 MHz"),
    ("K", "energy", 1e-30 / si.k, "1e-30 J"),
    ("K", "energy", 1e-12 * si.e / si.k, "1 peV"),
    ("K/T", "energy", si.h * 178e7 / si.k, "178 kHz/G|1.78 GHz/T|178 Hz/mG"),
    ("K/T", "energy", 2 * si.value("Bohr magneton") / si.k, "2 μB|2 mu_B|2 Bohr magnetons"),
    ("K/s", "energy", si.h * 5 / si.k, "5 Hz/s"),
    ("1/s", "linewidth", 0.9e-9 * si.k / si.hbar, f"0.9 nK|{0.9e-9 * si.k} J"),
    ("1/s", "linewidth", 101, "101 1/s|101/s|101 s-1|101 rad/s|0.101 ms⁻¹"),
    ("1/s", "plain", 0.2, "0.2 Hz|12 /min|0.2 per second"),
    ("Hz", "plain", 100, "100 1/s|0.1 kHz|100 hz"),
    ("T", "plain", -5e-7, "−5 mG|-0.005 Gauss|- 0.5 µT|-5 milligauss"),
    ("s", "plain", 120, "2 min|120 S|120 secs|120000 msec|2 Minutes|120 sec.|1.2e8us"),
    ("s", "plain", 0.002, "2 MS|2000 ΜS|2 Milliseconds"),
    ("m", "plain", 98 * BOHR, "98 a0|98a₀|98 a_0|98 bohr|98 Bohr radii"),
    ("kg", "plain", 40 * si.atomic_mass, "40 u|40 amu|40 AMU|40 Da"),
    ("rad", "plain", math.pi / 2, "90°|90 deg|90 degrees"),
    ("", "plain", 0.1, "10 %|10%|10 percent|0.1|0,1|10^-1"),
    ("", "plain", 2e6, "2e6 atoms|2,000,000|2 000 000|2'000'000|2.000.000,0"),
    ("ft", "plain", 1 / si.foot, "1 m"),
    ("widgets/s", "plain", 3000, "3000 widgets/s|3 widgets/ms"),
    ("$ per #", "plain", 3, "3 $ per #"),
]


@pytest.mark.parametrize(("unit", "kind", "expected", "texts"), SPELLINGS)
def test_spellings(unit, kind, expected, texts):
    for text in texts.split("|"):
        value = to_si(text, unit, kind, bare=False)
        assert value == pytest.approx(expected, rel=1e-14, abs=0), text


def test_decimal_prefixes_add_no_rounding():
    assert to_si("0.9 nK", "K") == 0.9e-9
    assert to_si("2e-14 cm^3/s", "m^3/s") == 2e-20


@pytest.mark.parametrize(
    ("value", "unit", "kind", "message"),
    [
        (1e13, "m^-3", "plain", "has no unit"),
        ("2", "s", "plain", "has no unit"),
        ("18.75 Hz", "1/s", "linewidth", r'"18.75 1/s" .* "117.8097 1/s"'),
        ("1 kHz", "1/s", "linewidth", r'"1000 1/s" .* "6283.185 1/s"'),
        ("1 1/s", "K", "energy", "ambiguous by 2 pi"),
        ("1 rad/s/G", "K/T", "energy", "ambiguous by 2 pi"),
        ("1 rad/s", "Hz", "plain", "differ by 2 pi"),
        ("1 kHz", "rad/s", "plain", "differ by 2 pi"),
        ("1 kHz", "K", "plain", "kHz does not convert to K"),
        ("1 s", "", "plain", "pure number"),
        ("1 s", "widgets", "plain", "does not convert"),
        ("1 MK", "K", "plain", "Did you mean 'mK'"),
        ("1 Ms", "s", "plain", "Did you mean 'ms'"),
        ("1 MG", "T", "plain", "Did you mean 'mG'"),
        ("1 mg", "T", "plain", "G for gauss"),
        ("1 mhz", "Hz", "plain", "'mHz' or 'MHz'"),
        ("1 kelvn", "K", "plain", "Did you mean 'kelvin'"),
        ("1 ?K", "K", "plain", "u for micro"),
        ("1 æK", "K", "plain", "unknown unit"),
        ("20 °C", "K", "plain", "cannot read the unit"),
        ("1,234 s", "s", "plain", "could be 1.234 or 1234"),
        ("1.2.3 s", "s", "plain", "not a number"),
        ("1013 cm−3", "m^-3", "plain", "write 1e13"),
        ("2 × 1013 cm^-3", "m^-3", "plain", "write 2e13"),
        ("10−14 cm3/s", "m^3/s", "plain", "write 1e-14"),
        ("1/9", "", "plain", "not evaluated"),
        ("2pi*18 Hz", "1/s", "plain", "not evaluated"),
        ("9**9**9**9", "", "plain", "not evaluated"),
        ("10^1.5", "", "plain", "not evaluated"),
        ("198.8(3) G", "T", "plain", "not evaluated"),
        ("1 m^9^9^9", "m", "plain", "cannot read"),
        ("1 (fm^99)^99", "m", "plain", "powers"),
        ("__import__('os')", "", "plain", "does not start with a number"),
        ("1" * 200, "", "plain", "longer than"),
        ("NaN s", "s", "plain", "not a finite"),
        (math.inf, "", "plain", "not a finite"),
        (10**400, "", "plain", "beyond the range"),
        ("1e-999 s", "s", "plain", "beyond the range"),
        ("1e308 km", "m", "plain", "beyond the range"),
        (True, "", "plain", "expected a number"),
        (np.True_, "", "plain", "expected a number"),
        ([1], "", "plain", "expected a number"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(value, unit, kind, message):
    with pytest.raises(InputError, match=message):
        to_si(value, unit, kind, bare=False)


def test_plain_numbers():
    for value in (3, 3.0, np.int32(3), np.float32(3), np.array(3.0)):
        assert repr(to_si(value, "K")) == "3.0"
    assert to_si(0, "K", bare=False) == 0
    assert to_si(0.26, bare=False) == 0.26


def test_split_and_factor():
    assert split_quantity(" −8.55 µK / G ") == (-8.55, "uK/G")
    assert split_quantity("10 per cent") == (10, "%")
    assert split_quantity("1e3") == (1000, "")
    assert unit_factor("K", "kHz", "energy") == pytest.approx(si.k / si.h / 1e3, rel=1e-15)
    assert unit_factor("", "%") == 100


def test_the_table_of_isotopes_is_not_imported_unless_one_is_named():
    code = (
        "import sys; from ocp.files.quantities import to_si, unit_factor;"
        "to_si(1, 'K'), to_si('2 s', 's'), to_si('3 /s', '1/s'), unit_factor('m⁻³', 'm^-3');"
        "print({'periodictable'} & set(sys.modules))"
    )
    root = Path(__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root).strip() == b"set()"


@given(
    st.floats(-1e30, 1e30).filter(lambda x: abs(x) > 1e-30),
    st.sampled_from([("", 1), ("m", 1e-3), ("µ", 1e-6), ("n", 1e-9), ("k", 1e3)]),
    st.sampled_from(["K", "s", "T", "V", "Hz", "m"]),
    st.sampled_from(["", " ", "\u2009"]),
    st.booleans(),
)
def test_any_prefixed_value(number, prefix, unit, gap, typeset):
    text = repr(number)
    if typeset:
        mantissa, exponent = f"{number:.17e}".split("e")
        raised = str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
        text = f"{mantissa.replace('-', '−')} × 10{raised}"
    value = to_si(text + gap + prefix[0] + unit, unit)
    assert value == pytest.approx(number * prefix[1], rel=1e-15, abs=0)


PIECES = st.sampled_from([*"0199.,eE-+^*/() %²⁻µKmsG_", "10", "Hz", "cm", "nan", "٣"])


@given(st.text() | st.lists(PIECES).map(lambda pieces: "1" + "".join(pieces)))
def test_any_text_is_a_finite_number_or_refused(text):
    for unit, kind in (("", "plain"), ("K", "energy"), ("1/s", "linewidth")):
        with suppress(InputError):
            assert math.isfinite(to_si(text, unit, kind))
    with suppress(InputError):
        assert isotope_mass(text) > 0


@pytest.mark.parametrize(
    ("texts", "daltons"),  # AME 2020
    [
        ("40K|K40|K-40|⁴⁰K|^{40}K|$^{40}$K|potassium-40|Potassium 40|40k| 40 K", 39.96399817),
        ("Rb 87|87RB|rubidium87", 86.90918053),
        ("D|deuterium|2H|²D", 2.014101778),
        ("T|Tritium|H-3", 3.016049281),
        ("Cs|caesium-133", 132.90545196),
    ],
)
def test_isotopes(texts, daltons):
    for text in texts.split("|"):
        assert isotope_mass(text) / si.atomic_mass == pytest.approx(daltons, rel=1e-9), text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Rb", 'ambiguous.*"85Rb" or "87Rb"'),
        ("87Rd", 'Did you mean "87Rb"'),
        ("potasium-40", 'Did you mean "40K"'),
        ("X", "unknown element 'X'. Write it like"),
        ("D2", "unknown element 'D'. Write it like"),
        ("KRb", "For a molecule"),
        ("400K", "no isotope 400"),
        ("40K40", "not an isotope"),
    ],
)
def test_bad_isotopes(text, message):
    with pytest.raises(InputError, match=message):
        isotope_mass(text)
