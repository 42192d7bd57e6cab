from threading import Event

import pytest

from web.console import slow_reads
from web.console.slow_reads import SlowReads


@pytest.fixture
def reads(monkeypatch):
    monkeypatch.setattr(slow_reads, "PATIENCE", 0)
    return SlowReads()


def finish(reads, go):
    go.set()
    for job in list(reads._jobs.values()):
        job.outcome.exception(60)
    go.clear()


def test_requests_share_the_work_and_see_the_last_result_meanwhile(reads, monkeypatch):
    go, runs = Event(), []

    def work():
        go.wait(60)
        runs.append(None)
        return len(runs)

    monkeypatch.setattr(slow_reads, "KEPT_FOR", 0)
    assert [(each.value, each.pending) for each in (reads.read("a", work), reads.read("a", work))] == [(None, True)] * 2
    finish(reads, go)
    stale = reads.read("a", work)
    assert (stale.value, stale.pending, bool(stale.at)) == (1, True, True)
    monkeypatch.setattr(slow_reads, "KEPT_FOR", 1e12)
    finish(reads, go)
    assert [(each.value, each.pending) for each in (reads.read("a", work), reads.read("a", work))] == [(2, False)] * 2


def test_an_error_is_raised_once(reads):
    go = Event()
    reads.read("a", lambda: go.wait(60) / 0)
    finish(reads, go)
    with pytest.raises(ZeroDivisionError):
        reads.read("a", lambda: 1)
    assert reads.read("a", lambda: go.wait(60)).pending
    finish(reads, go)


def test_only_a_few_run_and_only_a_few_are_kept(reads):
    go = Event()
    for round_ in range(1, 6):
        for key in range(10):
            reads.read((round_, key), lambda: go.wait(60))
        assert len(reads._jobs) == min(3 * round_, 12)
        finish(reads, go)
