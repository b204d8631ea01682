import gc
import os
from pathlib import Path

import pytest

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
# As the command does: full collections would keep looking through every compiled kernel.
gc.set_threshold(*gc.get_threshold()[:2], 200)


@pytest.fixture(scope="session")
def reference_data():
    """The folder of published datasets, which are not ours to ship."""
    folder = os.environ.get("SWITCHRAY_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set SWITCHRAY_REFERENCE_DATA to the folder of published datasets")
    return Path(folder).resolve()
