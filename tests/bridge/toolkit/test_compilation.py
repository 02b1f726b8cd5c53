from pathlib import Path

from tpsbridge.cli.main import main
from tpsbridge.protocol.methods import IonKeys, PhotonKeys
from tpsbridge.toolkit import compilation


def test_it_has_a_protocol_for_every_method():
    methods = {type(protocol.method) for _, protocol in compilation.rough_protocols()}
    assert methods == {*IonKeys.__subclasses__(), *PhotonKeys.__subclasses__()}


def test_its_protocols_plan_and_it_names_the_folder(capsys):
    assert not main(["compile"])
    assert list(Path(capsys.readouterr().out.split(" in ")[-1].strip()).glob("*-*"))


def test_with_no_folder_to_write_to_it_says_so_at_once(monkeypatch, capsys):
    monkeypatch.setattr(compilation, "writable_folder", lambda: None)
    assert main(["compile"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
