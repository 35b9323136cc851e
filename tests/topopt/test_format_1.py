"""Result folders and checkpoints as the first release wrote them, which every later version must open."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import topopt
from topopt.film import Film

FOLDERS = Path(__file__).parent / "files/format-1"


def copy_of(name, tmp_path):
    return Path(shutil.copytree(FOLDERS / name, tmp_path / name))


@pytest.mark.parametrize("name", ["continuum", "stress", "truss", "program"])
def test_a_checkpoint_is_resumed(name, tmp_path, monkeypatch):
    folder = copy_of(name, tmp_path)
    rows = np.genfromtxt(folder / "history.csv", delimiter=",", names=True)
    entries = json.loads((folder / "result.json").read_text())
    assert [frame.objective for frame in Film.read(folder).frames] == pytest.approx(rows["objective"])

    monkeypatch.setattr(topopt.Result, "save", topopt.Result.write_data)
    result = topopt.run(folder / "case.toml", changes={"optimize.max_iterations": 9}, out=folder, resume=True)
    assert list(result.history.seconds[:6]) == list(rows["seconds"][:6])  # so these were not made again
    # The seventh is, from the remembered state: this fails if a remembered field is renamed.
    assert result.history.objective[6] == pytest.approx(rows["objective"][6], rel=1e-7)
    assert result.iterations > 7 and len(result.film.frames) == result.iterations
    assert entries.keys() <= json.loads(result.to_json()).keys()


def test_a_result_is_exported_and_starts_a_finer_run(cli, tmp_path):
    folder = copy_of("continuum", tmp_path)
    for file in ("part.svg", "run.gif"):
        assert cli("export", folder, file)[0] == 0 and Path(file).stat().st_size > 500
    changes = {"design.start": folder, "domain.elements": [36, 12], "optimize.max_iterations": 1}
    assert topopt.run("mbb", changes=changes).objective < 500  # a uniform start has 1000
