"""The scheduler, which knows no MRI."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from rtcorr.pipeline.scheduler import Scheduler


def test_results_come_in_order_though_the_first_ends_last():
    second_done, delivered = threading.Event(), []
    with ThreadPoolExecutor(2) as pool:
        scheduler = Scheduler(pool, 2, delivered.append)
        scheduler.submit(lambda _: second_done.wait(60) and "first")
        scheduler.submit(lambda _: "second")
        scheduler.submit(lambda _: second_done.set() or "third")
        scheduler.wait()
    assert delivered == ["first", "second", "third"]


def test_a_slow_sink_holds_up_neither_submitting_nor_the_other_threads():
    go, delivering, released, waited = threading.Event(), threading.Event(), threading.Event(), []

    def deliver(_):
        delivering.set()
        waited.append(released.wait(60))

    with ThreadPoolExecutor(2) as pool:
        scheduler = Scheduler(pool, 2, deliver)
        scheduler.submit(lambda _: go.wait(60))
        go.set()
        delivering.wait(60)
        scheduler.submit(lambda _: None)
        scheduler.submit(lambda _: released.set())
        scheduler.wait()
    assert waited == [True] * 3


def test_nothing_is_delivered_after_a_failure():
    go, delivered = threading.Event(), []
    with ThreadPoolExecutor(2) as pool:
        scheduler = Scheduler(pool, 2, delivered.append)
        for task in (lambda _: go.wait(60), lambda _: 1 / 0, lambda _: "late"):
            scheduler.submit(task)
        go.set()
        with pytest.raises(ZeroDivisionError):
            scheduler.wait()
    assert delivered == [True]


def test_only_a_lone_last_task_gets_all_threads():
    delivered = []
    with ThreadPoolExecutor(3) as pool:
        scheduler = Scheduler(pool, 3, delivered.append)
        for last in (False, True):
            scheduler.submit(lambda threads: threads, last=last)
            scheduler.wait()
    assert delivered == [1, 3]


def test_only_a_brief_task_that_is_alone_runs_on_the_submitting_thread():
    go, delivered = threading.Event(), []

    def task(threads):
        return threading.current_thread() is threading.main_thread(), threads

    with ThreadPoolExecutor(2) as pool:
        scheduler = Scheduler(pool, 2, delivered.append)
        for last, brief in ((True, True), (True, False), (False, True)):
            scheduler.submit(task, last=last, brief=brief)
            scheduler.wait()
        scheduler.submit(lambda _: go.wait(60))
        scheduler.submit(task, last=True, brief=True)
        go.set()
        scheduler.wait()
    assert delivered == [(True, 2), (False, 2), (False, 1), True, (False, 1)]
