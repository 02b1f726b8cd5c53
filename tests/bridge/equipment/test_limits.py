"""Files that people write, past their limits: refused before they take much memory."""

import io
import struct
import zlib

import numpy as np
import pytest
from scipy.io import savemat

from tests.support import KEYS, peak_mb
from tpsbridge import InputError, Protocol, TooLargeError
from tpsbridge.equipment.calibration import read_calibration
from tpsbridge.equipment.catalogue import read_machine
from tpsbridge.text import yaml_values
from tpsbridge.text.documents import load_yaml
from tpsbridge.text.sources import Source
from tpsbridge.text.tables import read_table

MACHINE = "format: tpsbridge-machine\n"


def source(text):
    return Source("file", text.encode())


def saved(machine):
    savemat(stream := io.BytesIO(), {"machine": machine})
    return stream.getvalue()


@pytest.mark.parametrize("entry", ["1,", "[],", "{a: 1},"])
def test_values_are_counted_as_they_are_parsed(entry, monkeypatch):
    monkeypatch.setattr(yaml_values, "_MOST_VALUES", 5000)
    file = source(f"{MACHINE}energies: [{entry * 100_000}]")
    with peak_mb() as peak, pytest.raises(TooLargeError, match="too many values"):
        read_machine(file)
    assert peak() < 6


def test_an_alias_counts_as_what_it_stands_for():
    assert load_yaml(source("a: &x {b: 1}\nc: {<<: *x, d: 2}"))[0]["c"] == {"b": "1", "d": "2"}
    levels = [f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]" for n in range(9)]
    with pytest.raises(TooLargeError, match="too many values"):
        load_yaml(source("\n".join(["a0: &a0 []", *levels])))


def test_wrong_entries_do_not_each_become_an_error():
    wrong = "x," * 30_000
    with peak_mb() as peak, pytest.raises(InputError):
        read_machine(source(f"{MACHINE}energies: [{{depth_dose: {{depth_mm: [{wrong}]}}}}]"))
    assert peak() < 5
    with pytest.raises(InputError, match="30,000 entries are far too many"):
        Protocol(**KEYS | {"beams": ["x"] * 30_000})


def test_a_windows_path_in_double_quotes_gets_a_hint():
    with pytest.raises(InputError, match="backslashes in single quotes"):
        load_yaml(source(r'machine: "C:\Users\room1.yaml"'))


def test_a_compressed_mat_file_is_measured_before_it_is_loaded():
    data = saved(np.zeros(11 * 10**6, np.uint8))
    packed = zlib.compress(data[128:], 1)
    with pytest.raises(TooLargeError, match="10,000,000 numbers"):
        read_machine(Source("m.mat", data[:128] + struct.pack("<LL", 15, len(packed)) + packed))


def test_a_mat_file_cannot_claim_cells_that_it_lacks():
    data = saved(np.array([[1.0, "a"]], object))
    data = data.replace(struct.pack("<4L", 5, 8, 1, 2), struct.pack("<4L", 5, 8, 1, 10**7), 1)
    with peak_mb() as peak, pytest.raises(TooLargeError, match="200,000 arrays"):
        read_machine(Source("m.mat", data))
    assert peak() < 10


def test_a_table_of_millions_of_lines_is_refused():
    lines = "\n" * 3_000_000
    with pytest.raises(TooLargeError, match="2 MB, the limit for a CT calibration"):
        read_calibration(source(lines))
    with pytest.raises(TooLargeError, match="2 MB, the limit for a beam data library"):
        read_machine(source("Nozzle exit to Isocenter distance" + lines))
    with pytest.raises(TooLargeError, match="500,000 lines"):
        read_table(source(lines), bool, "anything")
