from pathlib import Path

from tpsbridge.storage import move_in


def test_a_file_that_is_open_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    def refuse_once(path, target):
        monkeypatch.undo()
        raise PermissionError  # as Windows does

    (tmp_path / "new").write_text("new")
    (tmp_path / "old").write_text("old")
    monkeypatch.setattr(Path, "replace", refuse_once)
    move_in(tmp_path / "new", tmp_path / "old")
    assert (tmp_path / "old").read_text() == "new"
