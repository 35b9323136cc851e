"""Which keywords and element types mean what. Any keyword that is not listed here is refused."""

from topopt.formats.deck.cards import Card

GEOMETRY = "NODE ELEMENT NSET ELSET SURFACE SYSTEM PART ENDPART ASSEMBLY ENDASSEMBLY INSTANCE ENDINSTANCE"
SECTIONS = "SOLIDSECTION SHELLSECTION MEMBRANESECTION"
PROBLEM = "MATERIAL ELASTIC DENSITY BOUNDARY CLOAD DLOAD DSLOAD STEP STATIC ENDSTEP LOADCASE ENDLOADCASE"
# Output requests, solver controls, and data that only a refused keyword could put to use.
HARMLESS = """
    HEADING PREPRINT RESTART OUTPUT NODEOUTPUT ELEMENTOUTPUT CONTACTOUTPUT ENERGYOUTPUT NODEFILE ELFILE
    NODEPRINT ELPRINT CONTACTFILE CONTACTPRINT ENERGYFILE ENERGYPRINT SECTIONPRINT SECTIONFILE FACEPRINT PRINT
    MONITOR FILEFORMAT TIMEPOINTS CONTROLS SOLVERCONTROLS SECTIONCONTROLS HOURGLASSSTIFFNESS
    TRANSVERSESHEARSTIFFNESS AMPLITUDE ORIENTATION PHYSICALCONSTANTS EXPANSION CONDUCTIVITY SPECIFICHEAT
    DAMPING SURFACEINTERACTION SURFACEBEHAVIOR FRICTION
"""
# These make or move nodes and elements, so not even the mesh can be read without them.
MESHING = "NGEN NFILL NCOPY NMAP ELGEN ELCOPY IMPERFECTION PARAMETER IMPORT"
# These join or hold what the mesh alone leaves apart.
JOINING = "TIE MPC EQUATION RIGIDBODY COUPLING KINEMATICCOUPLING DISTRIBUTINGCOUPLING CONTACT CONTACTPAIR"

_BY_SHAPE = {
    "line": "T2D2 T3D2 B21 B31",
    "line3": "T2D3 T3D3 B22 B32",
    "triangle": "CPS3 CPE3 CPE3H S3 S3R STRI3 M3D3",
    "triangle6": "CPS6 CPS6M CPE6 CPE6H CPE6M CPE6MH S6 STRI65 M3D6",
    "quad": "CPS4 CPS4R CPS4I CPE4 CPE4R CPE4I CPE4H CPE4RH S4 S4R S4R5 M3D4 M3D4R",
    "quad8": "CPS8 CPS8R CPE8 CPE8R CPE8H CPE8RH S8 S8R S8R5 M3D8 M3D8R",
    "quad9": "M3D9 M3D9R S9R5",
    "tetra": "C3D4 C3D4H",
    "tetra10": "C3D10 C3D10H C3D10M C3D10MH C3D10I C3D10HS",
    "wedge": "C3D6 C3D6H",
    "wedge15": "C3D15 C3D15H",
    "hexahedron": "C3D8 C3D8R C3D8I C3D8H C3D8RH C3D8IH",
    "hexahedron20": "C3D20 C3D20R C3D20H C3D20RH",
}
SHAPE_OF_TYPE = {kind: shape for shape, kinds in _BY_SHAPE.items() for kind in kinds.split()}
REDUCED = ("C3D20R", "CPS8R", "CPE8R", "S8R", "M3D8R")

_KNOWN = set(f"{GEOMETRY} {SECTIONS} {PROBLEM} {HARMLESS}".split())


def is_known(card: Card) -> bool:
    if card.keyword == "INITIALCONDITIONS":  # a temperature strains nothing until a step changes it
        return card.option("TYPE") == "TEMPERATURE"
    return card.keyword in _KNOWN


def is_shell(kind: str) -> bool:
    return kind.startswith(("S", "M3D"))


def is_exact(kind: str) -> bool:
    """Whether we have this very element. Any other is computed as the plain one of its shape."""
    plain = kind[-1].isdecimal() and "R" not in kind.removeprefix("STRI") and kind != "C3D6"
    return plain or kind in REDUCED
