"""Fair turns. Each client, and each DICOM host, has its own line of jobs."""

import heapq
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping

from tpsbridge.server.store import Job

Party = tuple[str, str]


def party_of(job: Job) -> Party:
    return job.owner, job.host


def in_turn(
    waiting: Iterable[Job], running: Iterable[Job], started_ns: Mapping[Party, int]
) -> Iterator[Job]:
    """The order in which they would start, each line oldest first.

    Lines take turns. The first is that with the fewest running, and then the one that has gone
    longest without a start.
    """
    lines: dict[Party, deque[Job]] = {}
    for job in waiting:
        lines.setdefault(party_of(job), deque()).append(job)
    busy = Counter(map(party_of, running))
    heads = sorted(
        (busy[party], started_ns.get(party, 0), line[0].created_ns, party)
        for party, line in lines.items()
    )
    while heads:
        count, *rest, party = heapq.heappop(heads)
        yield lines[party].popleft()
        if lines[party]:
            heapq.heappush(heads, (count + 1, rest[0], rest[1], party))
