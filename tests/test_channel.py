"""Channel files and calibrations."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab_bench import opened, with_table, write_channel
from scipy.interpolate import PchipInterpolator

from ocp import InputError
from ocp.lab.calibration import Calibration
from ocp.lab.channel import Dac

SAMPLE = Path(__file__).parent / "samples" / "channel-1" / "coil.toml"


def test_the_kept_sample_of_format_1_opens():
    channel = opened(SAMPLE)
    assert (channel.signal.name, channel.rate, channel.lag) == ("field", 1000, 0.002)
    assert (channel.range, channel.dac) == ((-10, 10), Dac(-10, 10, 16))
    volts = np.array([-4, -2, -0.5, 0, 1, 2.5, 4, 6])  # the table samples a parabola
    expected = 1e-4 * (196.5 + 1.8 * volts - 0.01 * volts**2)
    assert channel.calibration.signal_at(volts) == pytest.approx(expected, rel=1e-14)


def test_only_the_signal_and_the_rate_are_required(tmp_path):
    channel = opened(write_channel(tmp_path, points=None, range=None, bits=None))
    assert (channel.unit, channel.range, channel.dac, channel.lag) == ("T", None, None, 0)
    assert channel.calibration.volts_for(np.array([0.0199])) == [0.0199]


@pytest.mark.parametrize(
    "text",
    [
        "#voltage(V)\tbfield(G)\r\n0\t190\r\n1\t192\r\n3\t199\r\n",
        "#voltage(V)\tbfield(G)\n0.0    190.0\n1.0    192.0\n3.0    199.0\n",
        "B [mT];Setpoint [mV]\n19,9;3000\n19,0;0\n19,2;1000\n19,2;1000\n",
        "Coil 2\ncurrent (A),U (V),measured (G),note\n0,0,190,a\n9,1,192,b\n27,3,199,c\n",
        "voltage (V),monitor (V),field (G),error (mG)\n0,5,190,3\n1,6,192,3\n3,7,199,4\n",
    ],
)
@pytest.mark.parametrize("model", ["feshbach", None])
def test_tables_as_labs_keep_them(tmp_path, text, model):
    calibration = with_table(tmp_path, text, model).calibration
    assert calibration.volts == pytest.approx([0, 1, 3])
    assert calibration.values == pytest.approx([0.0190, 0.0192, 0.0199])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,190\n1,192\n2,191\n3,199", r"not monotonic between line 3 \(1 V, 192 G\) and line 4"),
        ("0,192\n1,192\n2,192", "not monotonic between line 2"),
        ("0,190\n1,192\n1,193", "line 3 .* and line 4 .* one voltage two values"),
        ("0,190\n1,nan\n2,199", "line 3"),
        ("0,190\n0,190", "at least two"),
    ],
)
def test_bad_rows_are_refused_by_line(tmp_path, text, message):
    with pytest.raises(InputError, match=f"coil.dat: .*{message}"):
        with_table(tmp_path, "voltage (V),field (G)\n" + text)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("voltage (V),field,x", "no unit"),
        ("voltage,field (G),x", "no unit"),
        ("set (V),monitor (V),field (G)", "unclear which column holds the drive"),
        ("voltage (V),up (G),down (G)", "unclear which column holds the signal"),
    ],
)
def test_no_column_or_unit_is_guessed(tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, header + "\n0,1,2\n3,4,5\n")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lagg": "2 ms"}, "Did you mean 'lag'"),
        ({"signal": "feild"}, "signal: .*Did you mean 'field'"),
        ({"signal": ["field"]}, "signal: unknown"),
        ({"signal": None}, "signal: missing"),
        ({"rate": None}, "rate: missing"),
        ({"rate": 1000}, "rate: 1000 has no unit"),
        ({"rate": "0 Hz"}, "rate: it must be positive"),
        ({"rate": "1 ms"}, "rate: ms does not convert"),
        ({"lag": "-1 ms"}, "lag: it is negative"),
        ({"lag": 2}, "lag: 2 has no unit"),
        ({"bits": 12.5}, "bits: give a whole number"),
        ({"bits": 65536}, "bits: give a whole number"),
        ({"range": None}, "bits: .*Add range"),
        ({"range": [-10, 10]}, "range: -10 has no unit"),
        ({"range": ["10 V", "-10 V"]}, "range: .*lower end first"),
        ({"range": "10 V"}, "range: expected"),
        ({"points": None}, "range: .*add `calibration`"),
        ({"points": [["0 V", "1 G"]]}, "points: .*at least two"),
        ({"points": []}, "points: .*at least two"),
        ({"points": ["0 V", "1 G"]}, "points: expected pairs"),
        ({"points": [["0 V", "1 G"], ["1 V", 2]]}, "points: point 2: 2 has no unit"),
        ({"points": [["0 V", "1 G"], ["1 V", "1 G"]]}, "points: .*not monotonic"),
        ({"calibration": "coil.dat"}, "calibration and points"),
        ({"calibration": "gone.dat", "points": None}, "calibration: .*gone.dat"),
        ({"calibration": [1], "points": None}, "calibration: expected"),
        ({"format": 2, "novelty": 1}, "format: 2 is for a newer"),
        ({"format": "one"}, "format: 'one' is no format"),
    ],
)
def test_bad_channels_are_refused_by_key(tmp_path, changes, message):
    with pytest.raises(InputError, match=f"coil.toml: .*{message}"):
        opened(write_channel(tmp_path, **changes))


def test_points_in_either_order_and_in_any_unit_of_energy(tmp_path):
    points = [["0 Hz", "1 V"], ["3 V", "20.83661912 kHz"]]  # k_B / h times 1 uK
    channel = opened(write_channel(tmp_path, signal="resonance_energy", points=points))
    assert channel.calibration.volts_for(np.array([2e-6])) == pytest.approx([5])


STEPS = st.lists(st.tuples(st.floats(1e-2, 10), st.floats(1e-2, 10)), min_size=2, max_size=9)


@given(STEPS, st.sampled_from([-1, 1]))
def test_a_calibration_is_scipys_pchip_and_has_an_inverse(steps, sign):
    volts, values = np.cumsum(steps, axis=0).T * [[1], [sign]]
    calibration, grid = Calibration(volts, values), np.linspace(volts[0], volts[-1], 101)
    signal = calibration.signal_at(grid)
    assert signal == pytest.approx(PchipInterpolator(volts, values)(grid), abs=1e-11)
    assert calibration.signal_at(calibration.volts_for(signal)) == pytest.approx(signal, abs=1e-11)


@given(st.floats(-10, 10), st.integers(1, 24))
def test_a_dac_gives_the_nearest_level_that_it_has(volts, bits):
    step = 20 / 2**bits
    (output,) = Dac(-10, 10, bits).output(np.array([volts]))
    assert -10 <= output <= 10 - step
    assert (output + 10) % step == 0
    assert abs(output - min(volts, 10 - step)) <= step / 2 + 1e-14
