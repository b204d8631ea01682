"""A small lab in namespaces of its own: a laptop with MLflow and S3, a head, and two nodes.

They share a bridge that leads nowhere else. The cluster cannot see the laptop's folder, and the
nodes cannot see the switchray package either.
"""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import switchray as package
from tests.processes import BIN, PATIENCE, background, environment, switchray, wait_for

LAPTOP, HEAD, *NODES = (f"10.77.0.{number}" for number in range(1, 5))
JOBS, S3, MLFLOW = f"http://{HEAD}:8265", f"http://{LAPTOP}:9000", f"http://{LAPTOP}:5000"
CREDENTIALS = {"AWS_ACCESS_KEY_ID": "lab", "AWS_SECRET_ACCESS_KEY": "lab-secret"}
PASS_CREDENTIALS = [word for name in CREDENTIALS for word in ("--env", name)]

_OWN_MACHINE = "unshare --net --mount --pid --fork --kill-child --mount-proc"
_BOOT = """
    set -e
    until ip link show eth0; do sleep 0.1; done > /dev/null 2>&1
    ip link set lo up; ip addr add "$IP/24" dev eth0; ip link set eth0 up
    echo "$HIDDEN" | while read -r folder; do mount -t tmpfs hidden "$folder"; done
    "$@"
"""


def is_possible():
    command = ["sh", "-c", f"{_OWN_MACHINE} ip link add v0 type veth peer name v1 && nsenter -V"]
    return subprocess.run(command, capture_output=True).returncode == 0


class Lab:
    def __init__(self, root, stack):
        self.folder, self.machines = root / "laptop", {}
        self._root, self._stack = root, stack
        self._ray_temp = tempfile.mkdtemp(dir="/tmp")  # short, for the sake of Ray's sockets
        stack.callback(shutil.rmtree, self._ray_temp)
        self._common = environment(
            RAY_AUTH_TOKEN=secrets.token_hex(32),
            RAY_USAGE_STATS_ENABLED="0",
            RAY_USAGE_STATS_REPORT_URL=f"{MLFLOW}/nowhere",
            RAY_worker_niceness="0",
            RAY_enable_worker_prestart="0",
            RAY_prestart_worker_first_driver="0",
            MLFLOW_DISABLE_TELEMETRY="true",
            MLFLOW_MODEL_CATALOG_URI="",
            MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
            AWS_EC2_METADATA_DISABLED="true",
            XDG_CACHE_HOME=os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        )
        self.env = self._common | CREDENTIALS | {"HOME": str(self.folder)}
        self.env |= {"AWS_ENDPOINT_URL": S3, "MLFLOW_TRACKING_URI": MLFLOW}

    def switchray(self, *arguments, status=0, **changes):
        """On the laptop. A change to None unsets the variable."""
        env = {name: value for name, value in (self.env | changes).items() if value is not None}
        return switchray(*arguments, cwd=self.folder, status=status, prefix=self._enter, env=env)

    def switchray_on_head(self, *arguments):
        (init,) = Path(f"/proc/{self.machines[HEAD].pid}/task").glob("*/children")
        enter = ["nsenter", "-t", init.read_text().split()[0], "--net", "--mount", "--pid", "--wd"]
        env = self.env | {"HOME": str(self._root / HEAD)}
        return switchray(*arguments, cwd=self._root, prefix=enter, env=env)

    def python(self, code):
        return self._run(sys.executable, "-c", code).stdout

    def start(self):
        self.folder.mkdir()
        laptop = self._spawn("laptop", ["unshare", "--net", "sleep", "infinity"], self.env)
        self._enter = ["nsenter", "-t", str(_once_apart(laptop)), "--net"]
        bridge = f"ip link add lab type bridge; ip addr add {LAPTOP}/24 dev lab; ip link set lab up"
        self._run("sh", "-ec", f"ip link set lo up; {bridge}")
        mlflow = [BIN / "mlflow", "server", "--host", LAPTOP, "--port", 5000, "--workers", 1]
        self._spawn("mlflow", [*self._enter, *mlflow], self._common)
        self._spawn(
            "s3", [*self._enter, BIN / "moto_server", "-H", LAPTOP, "-p", 9000], self._common
        )
        head = ["--head", "--dashboard-host", HEAD, "--temp-dir", self._ray_temp, "--num-cpus", 0]
        self._boot(HEAD, head)
        for node in NODES:
            self._boot(node, ["--address", f"{HEAD}:6379", "--num-cpus", 1], package.__path__)
        for name, sign in (("s3", "Running on"), ("mlflow", "startup complete")):
            wait_for(lambda name=name, sign=sign: sign in self._log(name))
        self.python("import s3fs; s3fs.S3FileSystem().mkdir('lab')")

    def _boot(self, ip, options, hidden=()):
        home = self._root / ip
        home.mkdir()
        (home / "ray_bootstrap_config.yaml").write_text("{}")  # no asking which cloud this is
        hidden = "\n".join([str(self.folder), self._ray_temp, *hidden])
        ray = [BIN / "ray", "start", "--block", "--node-ip-address", ip, "--num-gpus", 0, *options]
        ray += ["--resources", '{"TPU": 0}', "--object-store-memory", 10**8]
        # Given these, Ray does not time its agents' start, which a busy machine would miss.
        agents = (
            "dashboard-agent-grpc",
            "dashboard-agent-listen",
            "metrics-export",
            "runtime-env-agent",
        )
        ray += [f"--{agent}-port={7001 + i}" for i, agent in enumerate(agents)]
        env = self._common | {"HOME": str(home), "IP": ip, "HIDDEN": hidden}
        machine = self._spawn(ip, [*_OWN_MACHINE.split(), "sh", "-c", _BOOT, "sh", *ray], env)
        port = f"to{ip[-1]}"
        cable = f"ip link add {port} type veth peer name eth0 netns {_once_apart(machine)}"
        self._run("sh", "-ec", f"{cable}; ip link set {port} master lab up")
        wait_for(lambda: "Ray runtime started" in self._log(ip))

    def _spawn(self, name, command, env):
        (folder := self._root / name).mkdir(exist_ok=True)
        log = self._root / f"{name}.log"
        self.machines[name] = self._stack.enter_context(background(command, folder, log, env))
        return self.machines[name]

    def _log(self, name):
        text = (self._root / f"{name}.log").read_text()
        assert self.machines[name].poll() is None, text
        return text

    def _run(self, *command):
        options = {"capture_output": True, "text": True, "timeout": PATIENCE}
        done = subprocess.run([*self._enter, *command], cwd=self.folder, env=self.env, **options)
        assert done.returncode == 0, done.stderr
        return done


@contextmanager
def running_lab(root):
    with ExitStack() as stack:
        lab = Lab(root, stack)
        lab.start()
        yield lab


def _once_apart(process):
    """Its pid, when it has left this process's network."""
    wait_for(lambda: os.readlink(f"/proc/{process.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
    return process.pid
