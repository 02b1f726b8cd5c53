from contextlib import closing

import pytest

from tpsbridge import InputError
from tpsbridge.batch.ledger import Ledger
from tpsbridge.result.model import Result

RESULT = Result({"summary.json": b"{}"})


def test_an_empty_database_leaves_the_results_alone(tmp_path):
    with closing(Ledger(tmp_path)) as ledger:
        ledger.record("a", "inputs", RESULT)
    (tmp_path / ".batch.sqlite").write_bytes(b"")
    with pytest.raises(InputError, match="database is empty"):
        Ledger(tmp_path)
    assert (tmp_path / "a" / "summary.json").exists()


def test_an_older_database_is_named_and_costs_no_result(tmp_path, caplog):
    Ledger(tmp_path).close()
    older = (tmp_path / ".batch.sqlite").read_bytes()
    with closing(Ledger(tmp_path)) as ledger:
        ledger.record("a", "inputs", RESULT)
    (tmp_path / ".batch.sqlite").write_bytes(older)
    with closing(Ledger(tmp_path)) as ledger:
        ledger.retire("a")
    assert "is older than a result" in caplog.text
    assert (tmp_path / "outdated" / "a-1" / "summary.json").exists()
