from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from tpsbridge.server.jobs.turns import in_turn
from tpsbridge.server.store import Job


def jobs_of(owners):
    return [Job(f"{owner}{n}", owner, n, "", "", "") for n, owner in enumerate(owners)]


def order(waiting, running="", workers=1, **started_ns):
    last = {(owner, ""): when for owner, when in started_ns.items()}
    return "".join(job.owner for job in in_turn(jobs_of(waiting), jobs_of(running), last, workers))


def test_whoever_has_fewer_running_or_has_waited_longer_goes_first():
    assert order("aaabb") == "ababa"
    assert order("aaabb", a=5) == order("aaabb", a=5, b=4) == "babaa"
    assert order("aaabb", "a", a=9) == "babaa"
    assert order("aaabb", "aa", 3, a=1, b=9)[0] == "b"


@given(st.text("abc", max_size=30))
def test_each_line_keeps_its_order_and_none_gets_two_turns_ahead(owners):
    taken = list(in_turn(jobs := jobs_of(owners), [], {}, 1))
    assert sorted(taken, key=lambda job: job.owner) == sorted(jobs, key=lambda job: job.owner)
    for count in range(len(taken)):
        done = Counter(job.owner for job in taken[:count])
        assert all(done[job.owner] >= max(done.values(), default=0) - 1 for job in taken[count:])
