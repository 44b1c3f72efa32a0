"""Catching CasADi's notices in one thread, and nobody else's."""

import sys
import threading

import casadi as ca
import pytest

from ocp.quiet import captured_stderr


def test_threads_that_overlap_keep_their_own_text_and_give_stderr_back(capsys):
    before, entered, leave, caught = sys.stderr, threading.Event(), threading.Event(), []

    def other():
        with captured_stderr() as text:
            entered.set()
            leave.wait(30)
            print("theirs", file=sys.stderr)
        caught.append(text.getvalue())

    thread = threading.Thread(target=other)
    with captured_stderr() as text:  # the first to enter is the first to leave
        thread.start()
        entered.wait(30)
        print("mine", file=sys.stderr)
    print("for the user", file=sys.stderr, flush=True)
    leave.set()
    thread.join()
    assert (text.getvalue(), caught) == ("mine\n", ["theirs\n"])
    assert sys.stderr is before
    assert capsys.readouterr().err == "for the user\n"


def test_captures_nest_and_end_with_an_error(capsys):
    before = sys.stderr
    with captured_stderr() as outer:
        with pytest.raises(KeyError), captured_stderr() as inner:
            sys.stderr.write("in")
            raise KeyError
        sys.stderr.write("out")
    assert (inner.getvalue(), outer.getvalue(), capsys.readouterr().err) == ("in", "out", "")
    assert sys.stderr is before


def test_it_catches_what_casadi_writes(capsys):
    x = ca.SX.sym("x")
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    with captured_stderr() as text:
        ca.nlpsol("nan", "ipopt", {"x": x, "f": ca.sqrt(x)}, quiet)(x0=-1)
    assert "NaN detected" in text.getvalue()
    assert capsys.readouterr().err == ""
