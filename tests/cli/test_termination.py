"""SIGTERM ends a command with its status, wherever it arrives."""

import signal
import time
import weakref
from contextlib import suppress

import pytest
from support.commands import error_line, tmtl

from tmtl.cli import _report, _termination

pytestmark = pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="Windows has no SIGTERM")


def terminate(*_):
    signal.raise_signal(signal.SIGTERM)


def in_a_callback():
    thing = set()
    reference = weakref.ref(thing, terminate)
    del thing
    assert reference() is None


def in_a_library_that_catches_everything():
    with suppress(BaseException):
        terminate()


def in_a_library_that_raises_its_own_error():
    try:
        terminate()
    except BaseException as error:
        raise ImportError("initialization failed") from error


@pytest.mark.parametrize(
    "arrival", [terminate, in_a_callback, in_a_library_that_catches_everything, in_a_library_that_raises_its_own_error]
)
def test_the_work_stops_and_the_clean_up_is_not_interrupted(arrival, monkeypatch, capsys):
    steps = []

    def work(_):
        try:
            arrival()
            time.sleep(20)
            steps.append("finished")
        finally:
            terminate()
            steps.append("cleaned up")

    monkeypatch.setattr(_report, "_handle", work)
    handler = signal.getsignal(signal.SIGTERM)
    assert tmtl("report", "folder") == _termination.TERMINATED == 143
    assert steps == ["cleaned up"]
    assert "Interrupted" in error_line(capsys)
    assert signal.getsignal(signal.SIGTERM) is handler


def test_a_signal_that_is_dropped_in_the_last_step_still_sets_the_status(monkeypatch):
    monkeypatch.setattr(_report, "_handle", lambda _: in_a_callback() or 0)
    assert tmtl("report", "folder") == 143
