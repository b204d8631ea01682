"""A merge leaves no parts, and damage to any file of a run is named and repaired."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from switchray.errors import InputError
from switchray.methods.result import Fit, Variable
from switchray.results import store
from switchray.results.disk import Place
from switchray.results.folder import RunFolder
from switchray.results.load import load
from switchray.results.record import pack
from switchray.results.store_index import StoreIndex
from tests.results.made_up import MARCH, cell, dataset, finished, fit, started

DATASETS = [dataset(label) for label in "ab"]


def flip(file, position=-5):
    content = bytearray(file.read_bytes())
    content[position] ^= 1
    file.write_bytes(content)


def cut(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def resumed(run):
    """What the driver does. Returns the damage that it found, and the datasets that it fitted."""
    folder = RunFolder(run)
    with folder.claim():
        found = folder.repair()
        missing = [data for data in DATASETS if data.label not in folder.entries("smc")]
        folder.commit("smc", [(data, fit(data)) for data in missing])
        folder.merge()
    assert folder.damage() == []
    return " ".join(found), "".join(data.label for data in missing)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return Path(finished(tmp_path_factory.mktemp("sound"), DATASETS).place.path)


@pytest.fixture
def run(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "run")


def test_the_store_gives_back_every_fit_bit_for_bit(tmp_path):
    datasets = [dataset("1", (3, 5, 2), "abc", MARCH), dataset("2", (4, 1), "ca"), dataset("3")]
    fits = [fit(datasets[0], ("K", "k")), fit(datasets[1], draws=7), Fit(failure="No.")]
    odd = Variable(("subject", "ahead"), np.full((2, 3), -np.nan))
    fits[1].groups["predictions"] = {"time": odd, "y": odd}
    folder = started(tmp_path, cell("123"))
    folder.commit("smc", zip(datasets, fits, strict=True))
    folder.merge()
    assert not (tmp_path / "parts").exists()
    read = RunFolder(tmp_path).arrays("smc", list(folder.entries("smc").values()))
    for data, answer, (_, groups) in zip(datasets, fits, read, strict=True):
        arrays = (each.values.tobytes() for group in groups.values() for each in group.values())
        assert b"".join(arrays) == pack(data, answer, ["y"])[1]


@pytest.mark.parametrize("harm", [Path.unlink, cut, flip])
def test_a_damaged_chunk_is_named_and_its_fits_are_done_again(run, sound, harm):
    harm(run / "cells/smc.zarr/posterior/tau/c.0.0.0")
    for source in (run, run / "cells/smc.zarr"):
        with pytest.raises(InputError, match=r"posterior/tau/c\.0\.0\.0 is (missing|damaged)"):
            load(source)
    found, fitted = resumed(run)
    assert "posterior/tau" in found and fitted == "ab"
    assert load(run).equals(load(sound))


def test_only_the_fits_in_a_damaged_chunk_are_done_again(tmp_path, sound, monkeypatch):
    monkeypatch.setattr(store, "_CHUNK_BYTES", 1)
    finished(tmp_path, DATASETS)
    flip(tmp_path / "cells/smc.zarr/posterior/tau/c.0.0.1")
    assert resumed(tmp_path)[1] == "b"
    assert load(tmp_path).equals(load(sound))


def test_what_the_index_also_holds_is_repaired_without_fitting(run, sound, caplog):
    (run / "cells/smc.zarr/estimates/tau/c.0.0").unlink()
    assert load(run).equals(load(sound))
    assert "estimates/tau/c.0.0 is missing" in caplog.text
    assert resumed(run)[1] == ""
    assert load(run).equals(load(sound))


def test_a_table_cut_at_a_line_end_is_named_and_written_again(run, sound):
    lines = (run / "summary.csv").read_bytes().splitlines(keepends=True)
    (run / "summary.csv").write_bytes(b"".join(lines[:-1]))
    assert len(RunFolder(run).tables().summary) == 6
    assert "summary.csv is damaged" in RunFolder(run).damage()[0]
    assert resumed(run)[1] == ""
    assert (run / "summary.csv").read_bytes() == (sound / "summary.csv").read_bytes()


@pytest.mark.parametrize("harm", [Path.unlink, flip])
def test_a_damaged_index_is_named_and_the_store_still_opens(run, sound, harm, caplog):
    harm(run / "cells/smc.index")
    assert load(run).equals(load(sound))
    assert "smc.index is" in caplog.text
    assert "smc.index is" in resumed(run)[0]


def test_a_cell_that_is_gone_altogether_is_missed(run):
    shutil.rmtree(run / "cells")
    with pytest.raises(InputError, match=r"smc\.index is missing, and with it 2 fit"):
        load(run)


@pytest.mark.parametrize(
    ("harm", "lost"),
    [
        (cut, "ab"),
        (lambda part: part.write_bytes(b""), "ab"),
        (lambda part: flip(part, part.read_bytes().index(b"-12.5") + 1), "ab"),  # in its tables
        (flip, "b"),
    ],
)
def test_a_damaged_part_is_named_and_its_fits_are_done_again(tmp_path, sound, harm, lost):
    started(tmp_path, cell("ab")).commit("smc", [(data, fit(data)) for data in DATASETS])
    (part,) = (tmp_path / "parts/smc").iterdir()
    harm(part)
    assert resumed(tmp_path) == (f"{part} is damaged", lost)
    assert load(tmp_path).equals(load(sound))


@pytest.mark.parametrize("step", [(Place, "writing_folder"), (StoreIndex, "write")])
def test_a_driver_that_dies_while_extending_a_store_loses_no_fit(tmp_path, sound, step):
    folder, (first, second) = started(tmp_path, cell("ab")), DATASETS
    folder.commit("smc", [(first, fit(first))])
    folder.merge()
    folder.commit("smc", [(second, fit(second))])
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(*step, lambda *_, **__: 1 / 0)
        folder.merge()
    shutil.rmtree(tmp_path / "cells/smc.zarr")  # as an interrupted upload leaves it
    assert resumed(tmp_path) == ("", "")
    assert load(tmp_path).equals(load(sound))


def test_a_table_that_is_open_elsewhere_does_not_stop_a_merge(tmp_path, monkeypatch, caplog):
    def replace(self, target, original=Path.replace):  # as Windows does
        if str(target).endswith("summary.csv"):
            raise PermissionError
        return original(self, target)

    monkeypatch.setattr(Path, "replace", replace)
    finished(tmp_path, DATASETS)
    assert "summary.csv: cannot be replaced; close the program" in caplog.text
    assert load(tmp_path).posterior.sizes["dataset"] == 2
