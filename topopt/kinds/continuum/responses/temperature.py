"""The highest temperature, over all nodes and load cases."""

from typing import Any

from topopt.kinds.continuum.responses.analysis import Analysis, Response
from topopt.kinds.continuum.responses.peak import Peak
from topopt.kinds.continuum.responses.responder import Responder

SHARPNESS = 50.0


class Temperature(Responder):
    remembered = ("peak",)
    move = 0.2

    def prepare(self) -> None:
        self.conditions = self.heat()
        self.continuation = self.peak = Peak(self.structure.tables.optimize, SHARPNESS)

    def respond(self, analysis: Analysis, entry: int | None) -> Response:
        thermal = analysis.thermal
        rise, weights = self.peak(thermal.displacements)
        response = thermal.through_equilibrium(thermal.solve("temperature", weights))
        rise += 0.0 if self.peak.is_live else response.value  # the solver's error would make it jitter
        return response._replace(value=self.conditions.datum + rise)

    def true_value(self, analysis: Analysis, entry: int | None) -> Any:
        return self.conditions.datum + float(analysis.thermal.displacements.max())

    def hold(self) -> None:
        self.peak.hold()
