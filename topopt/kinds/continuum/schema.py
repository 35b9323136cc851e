"""The tables of a continuum case."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fem.grid_model import TOLERANCE
from topopt.errors import quoted
from topopt.kinds.continuum.design_table import DesignTable
from topopt.schema import CaseTables, Count, OneOrMore, Optimize, Positive, Table

AMOUNT_KEYS = ("force", "force_per_node", "forces", "pressure")
Labels = Annotated[list[int | str], Field(min_length=1)]  # a mesh file's own node numbers


class DomainTable(Table):
    size: Annotated[list[Positive], Field(min_length=2, max_length=3)] | None = None
    elements: list[Count] | None = None
    mesh: str | None = None
    surface: str | None = None
    element_size: Positive | None = None
    thickness: Positive | None = None
    plane: Literal["stress", "strain"] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.require_one_of("size", "mesh", "surface")
        if self.element_size and self.surface is None:
            raise ValueError("element_size is for the voxels of a `surface` only. Remove it")
        if self.size is None and self.elements is not None:
            raise ValueError("elements is for a box only. Remove it; a `surface` takes element_size")
        if self.size and len(self.elements or ()) != len(self.size):
            raise ValueError(
                f"size has {len(self.size)} numbers and elements {len(self.elements or ())}. "
                "Give two of each for 2D, or three for 3D"
            )
        if (len(self.size or ()) == 3 or self.surface is not None) and (self.thickness or self.plane):
            raise ValueError("thickness and plane are for 2D only. Remove them")
        if len(self.size or ()) == 2:
            self.__dict__.update(thickness=self.thickness or 1.0, plane=self.plane or "stress")
        return self


class Material(Table):
    young: Positive = 1.0
    poisson: Annotated[float, Field(gt=-1, lt=0.5)] = 0.3
    density: Positive | None = None


class Region(Table):
    """A selection. Where several keys are given, it is what they have in common."""

    where: str | None = None
    group: str | None = None
    inside: str | None = None
    on_surface: bool | None = None

    def keys_given(self) -> list[str]:
        keys = ("where", "group", "inside", "nodes", "faces")
        given = [key for key in keys if getattr(self, key, None) is not None]
        return given + ["on_surface"] * bool(self.on_surface)

    def label(self) -> str:
        """The selection, for a message."""
        texts = {key: getattr(self, key) for key in self.keys_given()}
        words = [quoted(text) if isinstance(text, str) else f"`{key}`" for key, text in texts.items()]
        return " with ".join(words)

    @model_validator(mode="after")
    def _somewhere(self) -> Self:
        if not self.keys_given():
            raise ValueError('has no place. Give `where`, as in where = "x == 0", or `group`, or `inside`')
        return self


class Place(Region):
    nodes: Labels | None = None


class Support(Place):
    fix: Annotated[OneOrMore[Literal["x", "y", "z"]], Field(min_length=1)]


class Load(Place):
    faces: Annotated[list[Labels], Field(min_length=1)] | None = None
    force: list[float] | None = None
    force_per_node: list[float] | None = None
    forces: list[list[float]] | None = None
    pressure: float | None = None
    case: str = "main"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self.require_one_of(*AMOUNT_KEYS)
        if self.forces is not None and (
            self.keys_given() != ["nodes"] or len(self.forces) != len(self.nodes or ())
        ):
            raise ValueError(
                "`forces` lists one force for each of `nodes`. Give both, equally long, and no other place"
            )
        if self.faces and (self.force_per_node or self.keys_given() != ["faces"]):
            raise ValueError("`faces` takes a `pressure` or a `force`, and no other place. Remove the rest")
        return self


class Keep(Region):
    state: Literal["solid", "void"] = Field(alias="as")


class AnalysisTable(Table):
    solver: Literal["auto", "direct", "multigrid"] = "auto"
    tolerance: Annotated[float, Field(gt=0, le=1e-3)] = TOLERANCE


class DensityOptimize(Optimize):
    max_iterations: Count = 300
    tolerance: Annotated[float, Field(ge=0)] = 3e-4


class ContinuumTables(CaseTables):
    domain: DomainTable
    material: Material = Field(default_factory=Material)
    support: OneOrMore[Support] = Field(default_factory=list)
    load: Annotated[OneOrMore[Load], Field(min_length=1)]
    keep: OneOrMore[Keep] = Field(default_factory=list)
    design: DesignTable = Field(default_factory=DesignTable)
    analysis: AnalysisTable = Field(default_factory=AnalysisTable)
    optimize: DensityOptimize

    def load_cases(self) -> list[str]:
        return list(dict.fromkeys(load.case for load in self.load))

    def files(self) -> dict[str, str]:
        """The other files that the case names, by their keys."""
        names = {"domain.mesh": self.domain.mesh, "domain.surface": self.domain.surface}
        for table in ("support", "load", "keep"):
            names |= {f"{table}[{n}].inside": each.inside for n, each in enumerate(getattr(self, table), 1)}
        return {key: name for key, name in names.items() if name is not None}

    @model_validator(mode="after")
    def _default_tolerance(self) -> Self:
        # Filtered sensitivities balance less exactly than true gradients do.
        if self.design.filter == "sensitivity" and "tolerance" not in self.optimize.model_fields_set:
            self.__dict__["optimize"] = self.optimize.model_copy(update={"tolerance": 2e-3})
        return self
