"""Fair turns. Each client, and each DICOM host, has its own line of jobs."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import count

from tpsbridge.server.store import Job

Party = tuple[str, str]


def party_of(job: Job) -> Party:
    return job.owner, job.host


def in_turn(
    waiting: Iterable[Job], running: Iterable[Job], started_ns: Mapping[Party, int], workers: int
) -> Iterator[Job]:
    """The order in which they would start, if jobs end in the order of their start.

    The next is the oldest of the line with the fewest running, and then of the one that has gone
    longest without a start.
    """
    lines: dict[Party, deque[Job]] = {}
    for job in waiting:
        lines.setdefault(party_of(job), deque()).append(job)
    busy, last = deque(map(party_of, running), workers - 1), dict(started_ns)
    turns = count(max(last.values(), default=0) + 1)
    while lines:
        party = min(lines, key=lambda p: (busy.count(p), last.get(p, 0), lines[p][0].created_ns))
        yield lines[party].popleft()
        busy.append(party)
        last[party] = next(turns)
        if not lines[party]:
            del lines[party]
