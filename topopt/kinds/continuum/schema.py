"""The tables of a continuum case."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from fem.grid_model import TOLERANCE
from topopt.schema import CaseTables, Count, OneOrMore, Optimize, Positive, Table


class Domain(Table):
    size: Annotated[list[Positive], Field(min_length=2, max_length=3)]
    elements: list[Count]
    thickness: Positive | None = None
    plane: Literal["stress", "strain"] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.elements) != len(self.size):
            raise ValueError(
                f"size has {len(self.size)} numbers and elements {len(self.elements)}. "
                "Give two of each for 2D, or three for 3D"
            )
        if len(self.size) == 3 and (self.thickness or self.plane):
            raise ValueError("thickness and plane are for 2D only. Remove them")
        if len(self.size) == 2:
            self.__dict__.update(thickness=self.thickness or 1.0, plane=self.plane or "stress")
        return self


class Material(Table):
    young: Positive = 1.0
    poisson: Annotated[float, Field(gt=-1, lt=0.5)] = 0.3
    density: Positive | None = None


class Support(Table):
    where: str
    fix: Annotated[OneOrMore[Literal["x", "y", "z"]], Field(min_length=1)]


class Load(Table):
    where: str
    force: list[float] | None = None
    force_per_node: list[float] | None = None
    pressure: float | None = None
    case: str = "main"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self.require_one_of("force", "force_per_node", "pressure")
        return self


class Keep(Table):
    where: str
    state: Literal["solid", "void"] = Field(alias="as")


class DesignTable(Table):
    radius: Annotated[float, Field(ge=0)] | None = None
    filter: Literal["density", "sensitivity"] = "density"
    # One exponent, or [first iteration, exponent] pairs.
    penalty: Annotated[float, Field(ge=1)] | list[list[float]] = 3.0
    void_stiffness: Annotated[float, Field(gt=0, lt=1)] = 1e-9
    min_density: Annotated[float, Field(ge=0, lt=1)] = 0.0
    maps: OneOrMore[str] = Field(default_factory=list)

    @field_validator("penalty")
    @classmethod
    def _schedule(cls, penalty: float | list[list[float]]) -> float | list[list[float]]:
        if isinstance(penalty, list) and not (
            penalty
            and all(len(stage) == 2 and stage[1] >= 1 for stage in penalty)
            and penalty[0][0] == 1
            and all(a[0] < b[0] for a, b in pairwise(penalty))
        ):
            raise ValueError(
                "a schedule lists [iteration, penalty] from iteration 1 upwards, "
                "with penalties of 1 or more, "
                "as in [[1, 1], [20, 2], [40, 3]]"
            )
        return penalty


class AnalysisTable(Table):
    solver: Literal["auto", "direct", "multigrid"] = "auto"
    tolerance: Annotated[float, Field(gt=0, le=1e-3)] = TOLERANCE


class DensityOptimize(Optimize):
    max_iterations: Count = 300
    tolerance: Annotated[float, Field(ge=0)] = 3e-4


class ContinuumTables(CaseTables):
    domain: Domain
    material: Material = Field(default_factory=Material)
    support: OneOrMore[Support] = Field(default_factory=list)
    load: Annotated[OneOrMore[Load], Field(min_length=1)]
    keep: OneOrMore[Keep] = Field(default_factory=list)
    design: DesignTable = Field(default_factory=DesignTable)
    analysis: AnalysisTable = Field(default_factory=AnalysisTable)
    optimize: DensityOptimize

    @model_validator(mode="after")
    def _default_tolerance(self) -> Self:
        # Filtered sensitivities balance less exactly than true gradients do.
        if self.design.filter == "sensitivity" and "tolerance" not in self.optimize.model_fields_set:
            self.__dict__["optimize"] = self.optimize.model_copy(update={"tolerance": 2e-3})
        return self
