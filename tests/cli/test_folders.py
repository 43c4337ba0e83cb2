"""A run harms no file of the user's, and a folder that it cannot use stays free."""

import errno
import os
from pathlib import Path

import pytest
from conftest import TINY

MINE = ["example=./mine.yaml", *TINY]
SWEEP = ["-m", *MINE, "seed=0,1", "hydra.sweep.dir=here"]


@pytest.mark.parametrize("arguments", [[*MINE, "hydra.run.dir=here"], SWEEP], ids=["run", "sweep"])
@pytest.mark.slow
def test_nothing_that_a_run_writes_may_be_there_before(cli, arguments):
    arguments = [argument.replace("show=[]", "show=[loss]") for argument in arguments]
    Path("k.csv").write_text("1")
    assert cli(*arguments, "parameters.k=k.csv")[0] == 0
    files = [path for path in Path("here").rglob("*") if path.is_file()]
    Path("here").rename("first")
    names = {path.name: path for path in files if not path.name.startswith(".")}
    for path in [*names.values(), Path("here/checkpoints/mine.pt")]:
        path.parent.mkdir(parents=True)
        path.write_text("mine")
        assert cli(*arguments)[0] == 2 and path.read_text() == "mine"
        assert [own for own in Path("here").rglob("*") if own.is_file()] == [path]
        Path("here").rename(f"after {path.name}")


@pytest.mark.parametrize("arguments", [[*MINE, "hydra.run.dir=here"], SWEEP], ids=["run", "sweep"])
@pytest.mark.slow
def test_a_full_disk_at_the_start_leaves_the_folder_free(cli, monkeypatch, arguments):
    room, sync = iter(range(len(arguments) - len(MINE) - 1)), os.fsync

    def filling(file):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(file)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        code, output = cli(*arguments)
    assert code and "No space left" in output and "Traceback" not in output
    assert cli(*arguments)[0] == 0


def test_a_folder_that_cannot_be_made_gets_a_message(cli):
    code, output = cli(*MINE, "hydra.run.dir=mine.yaml/run")
    assert code == 2 and output.startswith("Error:") and "Traceback" not in output
