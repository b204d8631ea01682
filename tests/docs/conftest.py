import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.docs.pages import ROOT


@pytest.fixture
def new_user(tmp_path, monkeypatch):
    """An empty folder but for `configs/`, with this environment's commands on the PATH."""
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for variable in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI"):
        monkeypatch.delenv(variable, raising=False)
    return tmp_path
