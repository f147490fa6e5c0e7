"""Ctrl-C and `max_time` reach into compiled code. No test here looks at a clock."""

import os
import signal
import threading

import numpy as np
import pytest

import gpudca
from gpudca._solvers.newton import halting
from gpudca._solvers.newton.features import Features

RNG = np.random.default_rng(0)
A = 2 * RNG.standard_normal((300, 520))
TIMES = np.c_[RNG.exponential(np.exp(-0.3 * A[:, :3].sum(axis=1))), RNG.random(300) < 0.75]


def long_solve(lam=0.25, **more):
    penalty = gpudca.MCP(lam, groups=np.arange(520) // 2)
    return gpudca.solve(A, TIMES, penalty, loss="cox", ridge=0.01, kernels="fused", **more)


@pytest.fixture
def calls(monkeypatch):
    """The working set of each compiled call, and an event for its end."""
    long_solve(50)  # compiles
    run, found = halting.run, []

    def recorded(work, working, *others):
        found.append((working, has_ended := threading.Event()))
        run(lambda: (work(), has_ended.set()), working, *others)

    monkeypatch.setattr(halting, "run", recorded)
    monkeypatch.setattr(halting, "_SECONDS_BETWEEN_LOOKS", 1e-4)
    return found


@pytest.mark.filterwarnings("ignore:The solve did not converge")
def test_max_time_ends_a_call_at_a_sound_point(calls, monkeypatch):
    """Time is up as soon as the call has begun."""
    monkeypatch.setattr("gpudca._running.job.Clock.seconds", property(lambda _: 9.0 * len(calls)))
    result = long_solve(max_time=1)
    assert (result.status, len(calls), calls[0][0].is_halted) == ("max_time", 1, True)
    assert result.n_iter < 10
    assert result.objective <= long_solve(1e9).objective


@pytest.mark.skipif(os.name != "posix", reason="it needs an interval timer")
def test_a_signal_is_handled_during_a_call_and_ends_it(calls):
    def strike(*_):
        if calls and not calls[-1][1].is_set():
            signal.setitimer(signal.ITIMER_PROF, 0)
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGPROF, strike)
    signal.setitimer(signal.ITIMER_PROF, 0.01, 0.01)
    try:
        with pytest.raises(KeyboardInterrupt):
            long_solve(max_time=60)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    assert calls[-1][1].wait(60)


def test_a_small_model_stays_in_the_callers_thread():
    threads = []
    halting.run(lambda: threads.append(threading.current_thread()), Features(20), None)
    assert threads == [threading.current_thread()]


def test_a_callbacks_own_time_is_not_in_the_seconds_that_it_sees(monkeypatch):
    now, seen = [0.0], []
    monkeypatch.setattr("gpudca._running.job.Clock.seconds", property(lambda _: now[0]))

    def slow(iterate):
        seen.append(iterate.seconds)
        now[0] += 1

    result = gpudca.solve(A, A[:, 0], gpudca.L1(100), method="pdcae", callback=slow, history=True)
    assert {*seen, *result.history.seconds} == {0}
