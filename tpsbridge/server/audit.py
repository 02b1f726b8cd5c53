"""audit.log: who did what, as one JSON object a line.

It takes IDs and status codes only. Names of files and ROIs, and so messages, may name a patient.
"""

import json
import threading
from datetime import UTC, datetime
from pathlib import Path

from tpsbridge.server.failures import log
from tpsbridge.storage import open_private

FORMAT_VERSION = 1


class Audit:
    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()

    def __call__(self, who: str, action: str, outcome: str = "OK", **ids: str) -> None:
        entry = {
            "version": FORMAT_VERSION,
            "time": datetime.now(UTC).isoformat("T", "milliseconds"),
        }
        line = json.dumps(entry | {"who": who, "action": action, "outcome": outcome} | ids)
        try:
            # Opened for each line, so that the file can be rotated under a running server.
            with self._lock, open(self._path, "a", encoding="ascii", opener=open_private) as file:
                file.write(line + "\n")
        except OSError as error:
            log.error("The audit log cannot be written (%s): %s", error.strerror, line)
