"""audit.log: who did what, as one JSON object a line.

It takes IDs and status codes only. Names of files and ROIs, and so messages, may name a patient.
"""

import json
import re
import threading
from datetime import UTC, datetime
from pathlib import Path

from tpsbridge.server.failures import log
from tpsbridge.storage import open_private

FORMAT_VERSION = 1


def loggable(given_id: str) -> str:
    """A client may put anything in an ID, and only ours are safe to log."""
    return given_id if re.fullmatch("[0-9a-f]{32}", given_id) else "invalid"


class Audit:
    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()

    def __call__(self, who: str, action: str, outcome: str = "OK", **ids: str) -> None:
        entry = {
            "version": FORMAT_VERSION,
            "time": datetime.now(UTC).isoformat("T", "milliseconds"),
        }
        line = json.dumps(entry | {"who": who, "action": action, "outcome": outcome} | ids)
        if outcome in ("UNAUTHENTICATED", "PERMISSION_DENIED"):
            log.warning("%s by %s at %s was refused: %s.", action, who, ids.get("peer"), outcome)
        else:
            log.debug("%s by %r: %s.", action, who, outcome)
        try:
            # Opened for each line, so that the file can be rotated under a running server.
            with self._lock, open(self._path, "a", encoding="ascii", opener=open_private) as file:
                file.write(line + "\n")
        except OSError as error:
            log.error("The audit log cannot be written (%s): %s", error.strerror, line)
