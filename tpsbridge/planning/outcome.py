"""From a method's solution to a result: each of its plans is exported and judged."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from tpsbridge.dicom.write.plans import Heading, Target
from tpsbridge.planning.cautions import about_time
from tpsbridge.planning.export import plan_file
from tpsbridge.planning.front import front_result
from tpsbridge.planning.judgement import Delivery, Demands, Judged, judge
from tpsbridge.planning.levels import Level
from tpsbridge.planning.normalisation import about_normalising, normalised
from tpsbridge.planning.problem import Posed
from tpsbridge.planning.shares import Shares
from tpsbridge.planning.targets import planned_targets
from tpsbridge.planning.titles import Title, title_of
from tpsbridge.result.folder import FRACTION_PLANS
from tpsbridge.result.model import Result
from tpsbridge.result.verdict import failed_goals
from tpsengine.methods.method import AnySolution
from tpsengine.notes import Caution
from tpsengine.optimisation.cost import cost_and_slopes
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.photons import PhotonPlan
from tpsengine.plans.scaling import scaled

_SHOWN_IF_GIVEN = "let_objectives", "ntcp", "ntcp_models"


def result_of(posed: Posed, solution: AnySolution) -> Result:
    return _Exporter(posed, solution).result()


class _Exporter:
    def __init__(self, posed: Posed, solution: AnySolution) -> None:
        self._posed, self._solution = posed, solution
        self._notes = [*posed.notes, *solution.assumptions]
        self._title = title_of(posed.protocol)
        self._factor = 1.0  # by which the course was normalised

    def result(self) -> Result:
        solution = self._solution
        if solution.front:
            return self._front()
        course, files = self._course(solution.plan, self._title), dict[str, bytes]()
        # The fraction plans are what is delivered, so they carry what is wrong with their sum.
        shared = [Caution(f"Over the whole course, {one}") for one in failed_goals(course.summary)]
        parts: Sequence[IonPlan | PhotonPlan] = solution.fraction_plans
        for number, part in enumerate(parts, 1):
            remark = f"This is fraction plan {number} of {len(parts)}."
            one = self._part(part, self._title.of_part(number), [*shared, remark]).result()
            files |= {f"{FRACTION_PLANS}/{number}/{name}": data for name, data in one.files.items()}
        return Result(files | course.result(solution.costs).files)

    def _front(self) -> Result:
        plans: Sequence[IonPlan | PhotonPlan] = self._solution.front
        points = [self._course(one, self._title.of_part(n)) for n, one in enumerate(plans, 1)]
        reference = None
        if fixed := self._solution.reference:
            remark = "This is the IMPT plan for reference, and no arc."
            reference = self._course(fixed, self._title.of_part("ref"), [remark])
        return front_result(points, reference, self._posed.setting.watch)

    def _course(
        self, plan: IonPlan | PhotonPlan, title: Title, notes: Sequence[str] = ()
    ) -> Judged:
        posed, protocol = self._posed, self._posed.protocol
        delivery, extras = self._delivered(plan, title), dict[str, Any]()
        if protocol.normalise:
            delivery, self._factor = normalised(
                posed, delivery, partial(self._delivered, plan, title)
            )
            extras["normalisation"] = {"to": protocol.normalise, "factor": round(self._factor, 5)}
            notes = [*notes, about_normalising(protocol.normalise, self._factor)]
        demands = replace(
            self._demands(plan),
            goals=posed.setting.directive.goals,
            risks=posed.setting.directive.risks,
            errors=protocol.robustness,
            obstacles=self._solution.obstacles,
            previous=posed.previous,
        )
        cost = cost_and_slopes(posed.problem.asked_objectives, delivery.dose_gy)[0]
        extras |= {
            "optimisation": {"cost": float(f"{cost:.6g}")} | self._solution.figures,
            "protocol": self._keys(),
        }
        return judge(posed.setting, delivery, demands, self._noted(delivery, notes), extras)

    def _part(self, plan: IonPlan | PhotonPlan, title: Title, notes: Sequence[str]) -> Judged:
        """It gives only some of the fractions, so the goals do not hold for it."""
        delivery = self._delivered(plan, title, self._factor)
        notes = self._noted(delivery, notes)
        return judge(self._posed.setting, delivery, self._demands(plan), notes, {})

    def _noted(self, delivery: Delivery, notes: Sequence[str]) -> list[str]:
        limit_s = getattr(self._posed.protocol.method, "max_delivery_s", None)
        return [*self._notes, *notes, *about_time(delivery.file.treatment, limit_s)]

    def _delivered(self, plan: IonPlan | PhotonPlan, title: Title, factor: float = 1.0) -> Delivery:
        setting, problem, limits = (
            self._posed.setting,
            self._posed.problem,
            self._solution.segment_limits,
        )
        setting.watch("Exporting", 0.0)
        if factor != 1:
            minimum_mu = limits[0] if limits else self._posed.protocol.spots.min_mu or 0.0
            plan = scaled(plan, factor, minimum_mu, setting.equipment.machine)
        target, *others = (Target(one.name, one.dose_gy) for one in self._levels(plan))
        heading = Heading(
            setting.case, target, title.label, setting.anatomy.boli, others, title.name
        )
        file = plan_file(heading, problem, plan, limits)
        return Delivery(
            file, file.treatment.final(setting.watch), problem.rbe, model=self._posed.model
        )

    def _levels(self, plan: IonPlan | PhotonPlan) -> list[Level]:
        share = plan.fractions / self._posed.protocol.prescription.known_fractions
        return [one.times(share) for one in self._posed.levels]

    def _demands(self, plan: IonPlan | PhotonPlan) -> Demands:
        levels, posed = self._levels(plan), self._posed
        targets = planned_targets(levels, Shares(posed.setting.anatomy))
        return Demands((), levels, targets, beam_files=bool(posed.protocol.export_beam_doses))

    def _keys(self) -> dict[str, Any]:
        """The protocol as it was used."""
        keys = self._posed.protocol.model_dump(mode="json", exclude_none=True)
        keys["method"] |= self._solution.options
        keys = {key: value for key, value in keys.items() if value or key not in _SHOWN_IF_GIVEN}
        origins = self._posed.setting.equipment.origins
        return keys | {key: origin["name"] for key, origin in origins.items()}
