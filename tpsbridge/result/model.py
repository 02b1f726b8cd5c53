"""A finished plan's files, and writing them whole or not at all."""

import json
import os
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tpsbridge.result.folder import DOSE, PLAN, SUMMARY, is_result_file, write_files

if TYPE_CHECKING:
    from pydicom.dataset import Dataset


class Result:
    """A plan with its dose, summary and report."""

    def __init__(self, files: Mapping[str, bytes]) -> None:
        # The names may come from a server, and will become paths.
        self._files = {name: data for name, data in files.items() if is_result_file(name)}

    @property
    def files(self) -> dict[str, bytes]:
        """The content of each file that `write` writes, by its name."""
        return dict(self._files)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return dict(json.loads(self._files[SUMMARY]))

    @property
    def goals_met(self) -> bool:
        return bool(self.summary["goals_met"])

    @property
    def rt_plan(self) -> "Dataset":
        """A fresh copy of the RT Plan or RT Ion Plan."""
        return self._dataset(PLAN)

    @property
    def rt_dose(self) -> "Dataset":
        """A fresh copy of the RT Dose."""
        return self._dataset(DOSE)

    def _dataset(self, name: str) -> "Dataset":
        from tpsbridge.dicom.values import read_dataset

        return read_dataset(BytesIO(self._files[name]), pixels=True)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write to a new or empty folder. `overwrite` lets it replace an earlier result."""
        return write_files(self._files, folder, overwrite=overwrite)
