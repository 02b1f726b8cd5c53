import os
from pathlib import Path

import pytest

from tpsbridge import InputError, Result
from tpsbridge.result import folder as writing


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_it_writes_its_four_files_and_nothing_else(result, tmp_path):
    assert content(result.write(tmp_path / "a" / "b")) == result.files
    assert sorted(result.files) == ["RD.dcm", "RP.dcm", "report.html", "summary.json"]
    assert [path.name for path in (tmp_path / "a").iterdir()] == ["b"]


def test_only_an_earlier_result_can_be_replaced_and_only_on_request(result, tmp_path):
    out = result.write(tmp_path / "out")
    (out / "RP.dcm").write_bytes(b"earlier")
    with pytest.raises(InputError, match="holds an earlier result"):
        result.write(out)
    assert content(result.write(out, overwrite=True)) == result.files
    (out / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="holds other files"):
        result.write(out, overwrite=True)


def test_a_full_disk_leaves_the_earlier_result_whole(result, tmp_path, monkeypatch):
    out = result.write(tmp_path / "out")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        result.write(out, overwrite=True)
    assert content(out) == result.files
    assert list(tmp_path.iterdir()) == [out]


def test_another_programs_plan_is_never_replaced(result, tmp_path):
    (tmp_path / "RP.dcm").write_bytes(b"a vendor's")
    with pytest.raises(InputError, match="holds other files"):
        result.write(tmp_path, overwrite=True)


def test_a_name_from_a_server_cannot_leave_the_folder(result):
    assert Result(result.files | {"../RP.dcm": b""}).files == result.files


def test_what_finder_and_explorer_leave_in_a_folder_is_no_content(result, tmp_path):
    (tmp_path / ".DS_Store").touch()
    result.write(tmp_path)
    (tmp_path / "Thumbs.db").touch()
    assert content(result.write(tmp_path, overwrite=True)) == result.files


@pytest.mark.parametrize("in_place", [False, True])
def test_a_file_held_open_as_on_windows_leaves_the_earlier_result_whole(
    result, tmp_path, monkeypatch, in_place
):
    out, newer = result.write(tmp_path / "out"), Result(result.files | {"RP.dcm": b"newer"})
    refusals = [3]

    def holding(move):
        def held(source, target):
            if refusals[0] and {source, target} & {out, out / "RD.dcm"}:
                refusals[0] -= 1
                raise PermissionError(13, "Access is denied")
            return move(source, target)

        return held

    monkeypatch.chdir(out if in_place else tmp_path)
    monkeypatch.setattr(writing, "_RETRY_WAITS_S", (0,))
    monkeypatch.setattr(Path, "rename", holding(Path.rename))
    monkeypatch.setattr(Path, "replace", holding(Path.replace))
    with pytest.raises(PermissionError, match="Close any program that has it open"):
        newer.write(out, overwrite=True)
    assert content(out) == result.files
    # The one refusal that is left passes, as a virus scanner does.
    assert content(newer.write(out, overwrite=True)) == newer.files
    assert list(tmp_path.iterdir()) == [out]
