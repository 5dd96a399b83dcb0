"""Mapping over blocks in threads."""

import threading

import pytest

from tmtl.arrays import map_in_threads


@pytest.mark.parametrize("n_threads", [1, 3])
def test_items_are_drawn_by_the_caller_and_only_just_ahead_of_their_results(n_threads):
    drawn_by = []

    def items():
        for item in range(20):
            drawn_by.append(threading.current_thread())
            yield item

    seen = [(result, len(drawn_by)) for result in map_in_threads(lambda item: -item, items(), n_threads)]
    assert [result for result, _ in seen] == [-item for item in range(20)]
    assert all(n_drawn <= position + 1 + n_threads for position, (_, n_drawn) in enumerate(seen))
    assert set(drawn_by) == {threading.current_thread()}


def test_the_first_items_error_is_raised_though_a_later_one_fails_sooner_and_no_thread_stays():
    second_has_failed, before = threading.Event(), set(threading.enumerate())

    def fail(item):
        if item == 0:
            second_has_failed.wait(60)
        second_has_failed.set()
        raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 0"):
        list(map_in_threads(fail, range(10), 2))
    assert set(threading.enumerate()) <= before
