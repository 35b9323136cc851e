"""Small lopsided cases for several ranks. Three ranks cut the box at x = 4 and x = 10."""

import trimesh

from topopt import Case

CLAMP = {"where": "x == 0", "fix": ["x", "y", "z"]}
TIP = {"where": "x == xmax and z == 0", "force": [0.1, -0.3, -1]}
SINK = {"where": "x == 0 and y <= 2", "temperature": 20}
BOX = {
    "kind": "continuum",
    "domain": {"size": [15, 5.6, 5.5], "elements": [15, 7, 5]},
    "material": {"density": 2.0, "conductivity": 3.0},
    "support": [CLAMP],
    "load": [TIP],
    "design": {"radius": 1.8},
    "analysis": {"solver": "multigrid"},
    "optimize": {"minimize": "compliance", "subject_to": ["volume_fraction <= 0.3"], "max_iterations": 5},
}


def box(optimize=None, **tables):
    return Case(**BOX | tables | {"optimize": BOX["optimize"] | (optimize or {})})


def surface(path, *blocks):
    """An STL of boxes, each given by two corners."""
    trimesh.util.concatenate([trimesh.creation.box(bounds=each) for each in blocks]).export(path)
    return {"surface": str(path), "element_size": 1.0}


def stepped(folder):
    """Its steps lie in shared planes, and face both ways."""
    return surface(
        folder / "stepped.stl", [[0, 0, 0], [15, 4, 3]], [[0, 1, 1], [4, 7, 5]], [[10, 1, 1], [15, 6, 5]]
    )
