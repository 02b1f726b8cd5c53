import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tpsengine import parallel
from tpsengine.errors import TooLargeError
from tpsengine.memory import require_memory
from tpsengine.parallel import each, pieces


def test_pieces_cover_the_range_in_order():
    assert each(lambda part: list(range(7))[part], pieces(7, 3)) == [[0, 1, 2], [3, 4, 5], [6]]


def test_work_that_cannot_fit_is_refused_with_advice():
    with pytest.raises(TooLargeError, match=r"It would need about 1,000,000.0 GB .* Do less\."):
        require_memory(1e15, "It", "Do less.")


def test_threads_share_nested_work_and_the_first_fault_is_raised(monkeypatch):
    def fail(number):
        time.sleep(0.05 * (number == 1))
        raise ValueError(number)

    monkeypatch.setattr(parallel, "thread_count", lambda: 3)
    monkeypatch.setattr(parallel, "_pool", lambda _, pool=ThreadPoolExecutor(2): pool)  # noqa: B008
    both = threading.Barrier(2, timeout=20)
    assert sorted(each(lambda _: both.wait(), "ab")) == [0, 1]
    assert each(lambda a: each(lambda b: a * b, range(5)), range(9)) == [
        [a * b for b in range(5)] for a in range(9)
    ]
    with pytest.raises(ValueError, match="1"):
        each(fail, [1, 2, 3])
