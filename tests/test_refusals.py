"""Problems with no optimum, and models with mistakes."""

import math
import pickle

import casadi as ca
import pytest
from independent import cart, one_state, scaled

import ocp


def refusal(problem):
    with pytest.raises(ocp.SolveError) as caught:
        ocp.solve(problem)
    copy = pickle.loads(pickle.dumps(caught.value))
    return copy.reason, str(copy)


@pytest.mark.parametrize("duration", [2.01, 5, 1e4])
@pytest.mark.parametrize("goal", ["psd", {"temperature": -1}])
def test_past_the_runaway(duration, goal):
    reason, message = refusal(scaled(duration, maximize=goal))
    assert reason == "unbounded"
    assert "shorter duration" in message


def test_a_runaway_says_when_the_gas_turns_degenerate_and_what_to_ask():
    reason, message = refusal(ocp.load("two_body", {"goal.duration": "4 s"}))
    assert reason == "unbounded"
    assert "t = 2.366 s" in message
    assert "reach = {psd = 1}" in message


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda: one_state(lambda x, u, t: u, lambda x, u, t: -x, duration=1), "without limit"),
        (
            lambda: ocp.load("most_atoms", {"parameters.background_loss": 0, "goal.duration": {}}),
            "a max",
        ),
        (lambda: ocp.load("least_time", {"goal.reach.psd": {"min": 0.1}}), "duration is zero"),
    ],
)
def test_other_goals_with_no_optimum(problem, words):
    reason, message = refusal(problem())
    assert reason == "unbounded"
    assert words in message


@pytest.mark.parametrize(
    ("name", "overrides", "words"),
    [
        ("most_atoms", {"goal.duration": 1, "parameters.background_loss": 0}, "0.345211"),
        ("least_time", {"parameters.background_loss": 1}, "goal.reach.psd"),
        ("no_loss", {"limits.psd.max": 0.1}, "limits.psd"),
        ("background", {"limits.density.min": "9e12 cm^-3"}, "limits.density"),
        ("no_loss", {"limits.resonance_energy.max": "-1 nK"}, "limits.resonance_energy"),
    ],
)
def test_infeasible_names_the_condition(name, overrides, words):
    reason, message = refusal(ocp.load(name, overrides))
    assert reason == "infeasible"
    assert words in message


def test_infeasible_by_a_little():
    problem = ocp.Problem(cart(), minimize="effort", duration=1.99, reach={"x": 0, "v": 0})
    assert refusal(problem)[0] == "infeasible"


def mistake(build):
    model = ocp.Model("mine")
    x, u = model.state("x", 1), model.control("u", (0, 1))
    with pytest.raises(ocp.InputError) as caught:
        build(model, x, u)
        ocp.solve(ocp.Problem(model, maximize="x", duration=2))
    assert "'mine'" in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda m, x, u: None, "'x' has no dynamics"),
        (lambda m, x, u: m.output("u", x), "'u': this name is declared twice"),
        (lambda m, x, u: m.state("duration", 0), "reserved"),
        (lambda m, x, u: m.dynamics(xx=u), "Did you mean 'x'"),
        (lambda m, x, u: m.dynamics(x=u * ca.SX.sym("stray")), "'x' contains the symbol 'stray'"),
        (lambda m, x, u: m.dynamics(x=ca.MX.sym("stray")), "not MX"),
        (lambda m, x, u: m.dynamics(x=ca.vertcat(x, u)), "expected a scalar"),
        (lambda m, x, u: m.dynamics(x=u * math.exp(x)), "dynamics of 'x' is NaN"),
        (lambda m, x, u: m.dynamics(x=u + 0 * m.output("y", ca.log(-x))), "'y' is NaN"),
        (lambda m, x, u: m.dynamics(x=u * ca.sqrt(1 - m.time)), "dynamics of 'x' is NaN"),
        (
            lambda m, x, u: m.dynamics(x=u + ca.sqrt(m.state("y", 0)), y=0),
            "a derivative of the dynamics of 'x'",
        ),
        (lambda m, x, u: m.dynamics(x=u, y=m.state("y", 0, log=True)), "'y' starts at 0"),
        (lambda m, x, u: m.dynamics(x=u, y=m.state("y", x)), "initial value of 'y'"),
        (
            lambda m, x, u: m.dynamics(x=m.control("v", (0, x))),
            "upper value of 'v' changes with time",
        ),
        (lambda m, x, u: m.control("v", (2, 1)), "Swap them"),
        (
            lambda m, x, u: m.dynamics(
                x=m.coordinate("c", u / x, control="u", inverse=lambda c: 2 * c)
            ),
            "inverse of 'c' does not undo it",
        ),
    ],
)
def test_a_models_mistake_is_reported_by_name(build, words):
    assert words in mistake(build)


def test_a_goal_that_a_last_jump_could_set_is_refused():
    with pytest.raises(ocp.InputError, match="jump of resonance_energy"):
        ocp.solve(scaled(1, reach={"eta": 3}))


def test_a_table_of_the_control_is_named_and_its_remedy_works():
    """With x' = tanh(u), the least integral of u^2 to x = 1 in 2 s has u = atanh(1/2)."""

    def problem(kind, rows):
        grid = [6 * (i / (rows - 1) - 0.5) for i in range(rows)]
        table = ca.interpolant("table", kind, [grid], [math.tanh(u) for u in grid])
        return lambda cost, **options: one_state(
            lambda x, u, t: table(u), cost, bounds=(-3, 3), duration=2, **options
        )

    reason, message = refusal(problem("linear", 8)(lambda x, u, t: x**2 + 0.3 * u**2, start=2))
    assert (reason, '"bspline"' in message) == ("unverified", True)
    smooth = problem("bspline", 121)(lambda x, u, t: u**2, start=0, reach={"x": 1})
    assert ocp.solve(smooth).objective == pytest.approx(2 * math.atanh(0.5) ** 2, rel=1e-5)
