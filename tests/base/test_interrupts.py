"""A signal interrupts, whatever a library does with its KeyboardInterrupt."""

import signal
import time
from contextlib import suppress

import pytest

from hjdc.base.interrupts import interruptible


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def swallowed():
    with suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_a_swallowed_interrupt_comes_again_and_spares_the_tidying_up():
    steps = []
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            swallowed()
            for _ in range(6000):
                time.sleep(0.01)
            steps.append("went on")
        finally:
            time.sleep(0.5)
            steps.append("tidied up")
    assert steps == ["tidied up"]
    with interruptible():
        steps.append("forgotten")


def test_an_interrupt_that_became_another_error_is_one_again():
    with pytest.raises(KeyboardInterrupt), interruptible():
        swallowed()
        raise SystemError
