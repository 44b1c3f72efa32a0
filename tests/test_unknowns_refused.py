"""What is refused among chosen parameters, starts, held quantities and shapes."""

import re

import pytest
from independent import scaled
from toys import decays, limited, shape, trip

import ocp


@pytest.mark.parametrize("method", ["shooting", "monte-carlo"])
@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: scaled(1, choose={"background_loss": {"max": 1}}), "choose|chosen"),
        (lambda: scaled(1, **shape("exponential", 1)), "exponential|shape"),
        (lambda: scaled(1, **shape("steps", 2, spacing="free")), "spacing|shape|knots"),
        (lambda: decays(maximize="parent", duration=1), "control"),
    ],
    ids=["choose", "exponential", "spacing", "no control"],
)
def test_other_methods_say_what_they_do_not_take(method, build, words):
    options = {"steps": 100} if method == "monte-carlo" else {}
    with pytest.raises(ocp.InputError, match=words):
        ocp.solve(build(), method, **options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: scaled(1, limits={"eta": 5}),
        lambda: scaled(1, start={"resonance_energy": 0.8}, **shape("linear", 1)),
        lambda: trip(limited(min=0.5), reach=None),
    ],
    ids=["held", "start", "model.limit"],
)
def test_shooting_never_ignores_a_condition(build):
    with pytest.raises(ocp.InputError, match=r"limit|held|start|shape"):
        ocp.solve(build(), "shooting")


@pytest.mark.parametrize(
    ("build", "name", "first"),
    [
        (lambda: scaled(1, limits={"resonance_energy": 0.6}), "resonance_energy", 0.6),
        (lambda: scaled(1, start={"eta": 3.6}, **shape("linear", 1)), "eta", 3.6),
        (lambda: trip(limited(min=0.5), reach=None, **shape("steps", 1)), "u", 0.5),
    ],
    ids=["held", "start", "model.limit"],
)
def test_nor_does_monte_carlo(build, name, first):
    try:
        solution = ocp.solve(build(), "monte-carlo", steps=3000)
    except ocp.InputError as refusal:
        assert re.search("limit|held|hold|start", str(refusal))
    else:
        assert solution.at(0)[name] == pytest.approx(first, rel=1e-2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"choose": {"wieght": {}}}, ["choose", "wieght", "weight"]),
        ({"choose": {"x": {}}}, ["choose", "'x'"]),
        ({"choose": {"unused": {}}}, ["choose", "unused"]),
        ({"choose": {"gain": {}}, "uncertainty": {"gain": "5 %"}}, ["gain", "uncertain"]),
        ({"choose": {"x0": {"min": 2, "max": 1}}}, ["choose", "x0", "min"]),
        ({"choose": {"x0": {"mx": 1}}}, ["choose", "x0", "mx"]),
        ({"choose": {"x0": {"max": "1 kg"}}}, ["choose", "x0"]),
        ({"choose": {"x0": 3}}, ["choose", "x0"]),
        ({"start": {"leed": 0}}, ["start", "leed", "lead"]),
        ({"start": {"u": 0}}, ["start", "rate", "shape"]),
        ({"start": {"lead": 0}}, ["start", "rate", "shape"]),
        ({"start": {"u": {}}} | shape("linear", 1), ["start", "u"]),
        ({"limits": {"u": "fast"}}, ["limits", "u"]),
        (shape("exponentail", 1), ["shape", "exponentail", "exponential"]),
        (shape("linear", 2, spacing="uneven"), ["shape", "uneven", "equal", "free"]),
    ],
    ids=lambda value: "-".join(value),
)
def test_bad_input(options, words):
    with pytest.raises(ocp.InputError) as refusal:
        ocp.solve(trip(**options))
    assert [word for word in words if word not in str(refusal.value)] == []


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: trip(start={"x": 0.5}), "x"),
        (lambda: trip(start={"u": 3}, limits={"u": {"max": 2}}, **shape("linear", 2)), "u"),
        (lambda: scaled(1, limits={"resonance_energy": -1}), "resonance_energy"),
        (lambda: trip(limited(max=2), limits={"u": {"min": 3}}), "u"),
    ],
    ids=["fixed start", "start and limit", "held and bound", "two limits"],
)
def test_conditions_that_contradict_each_other(build, name):
    with pytest.raises((ocp.InputError, ocp.SolveError), match=rf"\b{name}\b") as refusal:
        ocp.solve(build())
    assert getattr(refusal.value, "reason", "infeasible") == "infeasible"


def test_a_bound_in_a_file_needs_its_unit(ocp_cli):
    code, _, err = ocp_cli("solve", "no_loss", "--set", "choose.decay_rate.max=200")
    assert code == 2
    assert "decay_rate" in err and "unit" in err
