import os
import signal

import casadi as ca
import pytest

from feederflex.dispatch.nlp import Programme, SolverError, _interrupt_deferred


def nearest_point():
    nlp = Programme()
    x = nlp.variable("x", 2, lower=0)
    nlp.at_most("sum", ca.sum1(x), 1)
    nlp.minimise((x - nlp.parameter("target", 2)) ** 2)
    return nlp


def test_one_problem_serves_other_parameters_and_bounds():
    nlp = nearest_point()
    assert nlp.solve({"target": [2, 2]}, {}, {})["x"].ravel() == pytest.approx([0.5, 0.5], abs=1e-6)
    assert nlp.solve({"target": [2, 1]}, {"x": (0, 0.75)}, {})["x"].ravel() == pytest.approx(
        [0.75, 0.25], abs=1e-6
    )


def test_a_failed_solve_raises_with_its_cause():
    with pytest.raises(SolverError, match="infeasible"):
        nearest_point().solve({"target": 0}, {"x": (1, 2)}, {})


def test_ctrl_c_during_a_solve_is_raised_after_it():
    finished = []
    with pytest.raises(KeyboardInterrupt):
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            with _interrupt_deferred():
                os.kill(os.getpid(), signal.SIGINT)
                finished.append(True)
        finally:
            signal.signal(signal.SIGINT, previous)
    assert finished
