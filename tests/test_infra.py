"""The deployment templates cannot run here, but their promises can be read off them."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

INFRA = Path(__file__).parents[1] / "infra"
COMPOSE = (INFRA / "compose.yaml").read_text()


def test_compose_publishes_on_loopback_only():
    services = yaml.safe_load(COMPOSE)["services"].values()
    ports = [port for service in services for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)


def test_secrets_are_random_private_complete_and_kept(tmp_path):
    def written(folder):
        folder.mkdir(exist_ok=True)
        subprocess.run(["bash", shutil.copy(INFRA / "new-secrets.sh", folder)], check=True)
        assert (folder / ".env").stat().st_mode & 0o077 == 0
        return dict(line.split("=") for line in (folder / ".env").read_text().split())

    first, other = written(tmp_path / "a"), written(tmp_path / "b")
    assert set(re.findall(r"\$\{(\w+):\?", COMPOSE)) <= first.keys()
    assert all(first[k] != other[k] for k in first if re.search("TOKEN|SECRET|PASSWORD", k))
    assert written(tmp_path / "a") == first


def test_a_ray_job_builds_no_second_cluster_for_a_failed_fit_or_a_typo():
    assert yaml.safe_load((INFRA / "kuberay/job.yaml").read_text())["spec"]["backoffLimit"] == 0


@pytest.mark.parametrize("name", ["cluster", "job"])
def test_kuberay_asks_for_a_token_and_runs_the_images_ray(name):
    spec = yaml.safe_load((INFRA / "kuberay" / f"{name}.yaml").read_text())["spec"]
    cluster = spec.get("rayClusterSpec", spec)
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert f'"ray=={cluster["rayVersion"]}"' in (INFRA / "Dockerfile").read_text()
