"""Progress that also keeps the time of each stage."""

import time

from tpsengine.progress import COMPILING, Progress


class Stopwatch:
    """A `Progress` that passes each call on."""

    def __init__(self, progress: Progress | None, reading_s: float) -> None:
        self._progress = progress
        self._seconds = {"Reading": reading_s}
        self._stage, self._since = "Preparing", time.perf_counter()

    def __call__(self, stage: str, done: float) -> None:
        now = time.perf_counter()
        self._seconds[self._stage] = self._seconds.get(self._stage, 0) + now - self._since
        self._stage, self._since = stage, now
        if self._progress:
            self._progress(stage, done)

    def compiling(self) -> None:
        """Compiling happens inside other stages, and is timed with them."""
        if self._progress:
            self._progress(COMPILING, 0.0)

    def timings_s(self) -> dict[str, float]:
        self(self._stage, 1.0)
        timings = {
            stage.lower().replace(" ", "_"): round(s, 3) for stage, s in self._seconds.items()
        }
        return timings | {"total": round(sum(self._seconds.values()), 3)}
