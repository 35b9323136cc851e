"""The `[design]` table of a continuum case."""

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import Field, field_validator

from topopt.schema import OneOrMore, Table


class DesignTable(Table):
    radius: Annotated[float, Field(ge=0)] | None = None
    filter: Literal["density", "sensitivity"] = "density"
    # One exponent, or [first iteration, exponent] pairs.
    penalty: Annotated[float, Field(ge=1)] | list[list[float]] = 3.0
    void_stiffness: Annotated[float, Field(gt=0, lt=1)] = 1e-9
    min_density: Annotated[float, Field(ge=0, lt=1)] = 0.0
    maps: OneOrMore[str] = Field(default_factory=list)
    projection: bool | None = None
    sharpness: Annotated[float, Field(gt=0, le=1e4)] | None = None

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
