"""Failed goals and warnings in the text of a plan and its dose, which is all that a TPS shows."""

from collections.abc import Sequence
from dataclasses import dataclass

from pydicom.dataset import Dataset

_SHORT_TEXT, _LONG_TEXT, _LONG_STRING = 1024, 10240, 64  # bytes in ST, LT and LO
_CUT = "... See report.html for the rest."


@dataclass(frozen=True)
class Findings:
    failed_goals: Sequence[str]
    warnings: Sequence[str]

    @property
    def headline(self) -> str:
        counts = {"FAILED GOAL": len(self.failed_goals), "WARNING": len(self.warnings)}
        return ", ".join(f"{n} {what}{'S' if n > 1 else ''}" for what, n in counts.items() if n)

    def text(self, most_bytes: int, last_line: str = "") -> str:
        """If it is too long, the longest sentences give way first."""
        sentences = ["".join(c if c.isprintable() else " " for c in one) for one in self._sentences]
        for room in (most_bytes, 200, 120, 70):
            lines = [f"{self.headline}.", *(_cut(one, room, "...") for one in sentences), last_line]
            if len((whole := "\r\n".join(filter(None, lines))).encode()) <= most_bytes:
                break
        return _cut(whole, most_bytes, _CUT)

    @property
    def _sentences(self) -> list[str]:
        return [*self.failed_goals, *(f"Warning: {one}" for one in self.warnings)]


def mark_plan(plan: Dataset, findings: Findings) -> None:
    if findings.headline:
        _mark_series(plan, findings)
        plan.RTPlanDescription = findings.text(_SHORT_TEXT, plan.RTPlanDescription)


def mark_dose(dose: Dataset, findings: Findings) -> None:
    if findings.headline:
        _mark_series(dose, findings)
        comment = f"{findings.headline}; {dose.DoseComment}"
        if len(comment) > _LONG_STRING:
            comment = comment.replace(" dose to water,", "")
        dose.DoseComment, dose.ImageComments = comment[:_LONG_STRING], findings.text(_LONG_TEXT)


def _mark_series(dataset: Dataset, findings: Findings) -> None:
    """A TPS lists this as it imports."""
    dataset.SeriesDescription = f"{findings.headline}; {dataset.SeriesDescription}"[:_LONG_STRING]


def _cut(text: str, most_bytes: int, ending: str) -> str:
    if len(data := text.encode()) <= most_bytes:
        return text
    return data[: most_bytes - len(ending)].decode(errors="ignore") + ending
