"""What a job takes to its cluster."""

import re
import shutil
from pathlib import Path, PureWindowsPath

from switchray.experiments.jobs import bundle
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import make_plan
from switchray.experiments.running.driver import Launch
from tests.experiments.level import MODEL, table


def test_a_windows_clients_order_opens_on_linux_with_its_data_frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("truth.csv").write_text("dataset,parameter,truth\nd0,tau,10\n")
    draft = Draft.of_experiment({"model": MODEL, "data": {"file": table(1), "truth": "truth.csv"}})
    make_plan(draft)
    draft.files.replaced["other"] = PureWindowsPath(r"inputs\other.csv")
    bundle.pack(bundle.Order(draft, Launch(), "s3://lab/run", "probe"), tmp_path / "job.zip")

    shutil.unpack_archive("job.zip", "job")
    monkeypatch.chdir("job")
    assert not re.search(b"(Windows|Posix)Path", Path(bundle.ORDER).read_bytes())
    assert bundle.unpack().draft.files.locate("other") == Path("inputs/other.csv")
    (cell,) = make_plan(bundle.unpack().draft).cells
    assert cell.data.dataset("d0").truth == {"tau": 10}
