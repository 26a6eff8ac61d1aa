import threading

import pytest

from kspy.parallel.threads import map_threads


def test_a_call_within_a_task_stays_on_that_tasks_thread():
    def task(item):
        inner = map_threads(lambda k: (item * k, threading.get_ident()), range(50))
        assert {thread for _, thread in inner} == {threading.get_ident()}
        return sum(value for value, _ in inner)

    assert map_threads(task, range(8)) == [1225 * item for item in range(8)]


def test_an_error_within_a_nested_call_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        map_threads(lambda item: map_threads(lambda k: 1 / (item - k), [3, 9]), range(8))
