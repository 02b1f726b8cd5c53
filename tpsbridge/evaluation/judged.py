"""A protocol's ROIs, regions and levels in any dose."""

from typing import Any

from tpsbridge.case.directive import directive_of, require_rois
from tpsbridge.case.level_shapes import level_histograms
from tpsbridge.case.names import RoiNames
from tpsbridge.case.regions import region_shape
from tpsbridge.dicom.read.structures import NO_VOLUME, Roi
from tpsbridge.evaluation.drawn import Drawn
from tpsbridge.protocol.schema import Protocol
from tpsbridge.report.summary import level_figures
from tpsengine.errors import InputError
from tpsengine.evaluation.dvh import Dvh, dose_volume_histogram
from tpsengine.geometry.contours import Shape
from tpsengine.geometry.grid import Volume


class Judged:
    def __init__(
        self, drawn: Drawn, histograms: dict[Roi, Dvh], dose: Volume, protocol: Protocol | None
    ) -> None:
        self._drawn, self._dose = drawn, dose
        self._dvhs = {drawn.shapes[roi]: dvh for roi, dvh in histograms.items()}
        self._names = names = RoiNames(drawn.rois, protocol.aliases if protocol else ())
        self._directive = directive = protocol and directive_of(protocol, names, names.find)
        self._regions: dict[str, Shape] = {}
        self.goals = directive.goals if directive else ()
        self.risks = directive.risks if directive else ()
        require_rois((goal.roi for goal in self.goals), self._shape)
        for risk, roi in ((one, roi) for one in self.risks for roi in one.rois):
            if 2 * self.dvh(roi).outside_cc > self.dvh(roi).volume_cc:
                raise InputError(
                    f'The NTCP of {risk.model.name} cannot be judged: most of "{roi}" lies outside '
                    "the dose grid."
                )
        plain = (goal.roi for goal in self.goals if goal.roi not in self._regions)
        self.notes = [*names.notes(plain), *(directive.notes if directive else ())]

    @property
    def regions(self) -> dict[str, Shape]:
        """Those that a goal or an NTCP model is on."""
        return dict(self._regions)

    def name_of(self, name: str) -> str:
        return name if self._is_region(name) else self._drawn.names[self._names.find(name)]

    def dvh(self, name: str) -> Dvh:
        shape = self._shape(name)
        if not (dvh := self._dvhs.get(shape) or dose_volume_histogram(self._dose, shape)):
            raise InputError(f'"{name}" has no volume in this patient.')
        return self._dvhs.setdefault(shape, dvh)

    def level_figures(self, fractions: int) -> list[dict[str, Any]]:
        levels = self._directive.protocol.prescription.every_level if self._directive else ()
        shapes = {self._shape(one.roi): one.dose_gy for one in levels}
        return [
            {"roi": self.name_of(one.roi)}
            | level_figures(
                self._dose,
                one.dose_gy,
                fractions,
                level_histograms(self._shape(one.roi), self.dvh(one.roi), shapes, self._dose),
            )
            for one in levels
        ]

    def _is_region(self, name: str) -> bool:
        return bool(self._directive and name in self._directive.regions)

    def _shape(self, name: str) -> Shape:
        if self._directive and self._is_region(name):
            if name not in self._regions:
                self._regions[name] = region_shape(self._directive.regions[name], self._shape)
            return self._regions[name]
        if not (shape := self._drawn.shapes.get(self._names.find(name))):
            raise InputError(f'ROI "{name}" {NO_VOLUME}.')
        return shape
