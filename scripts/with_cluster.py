"""Runs a command beside a Kubernetes cluster of one node. It needs root, and leaves nothing behind.

Usage: with_cluster.py IMAGE_ARCHIVE COMMAND...
The command gets KUBECONFIG, and TEST_HOST: the address at which pods reach servers that it starts. There is no DNS.
"""

import json
import os
import secrets
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROGRAMS = Path(__file__).resolve().parent.parent / ".tools/kubernetes"
NODE_ADDRESS = "10.77.0.1"
PODS = "10.77.0.0/24"
BRIDGE = "pods0"
# The kubelet would set these for the whole machine, unless it finds them set already.
KERNEL_SETTINGS = {
    "kernel/keys/root_maxbytes": 25_000_000,
    "kernel/keys/root_maxkeys": 1_000_000,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
}


def run(*words: object) -> None:
    subprocess.run([str(word) for word in words], check=True, stdout=subprocess.DEVNULL)


class Node:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.socket = folder / "containerd.sock"
        self.services: dict[str, subprocess.Popen[bytes]] = {}

    def write(self, name: str, content: object) -> Path:
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return path

    def serve(self, program: str, **options: object) -> None:
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        with (self.folder / f"{program}.log").open("wb") as log:
            self.services[program] = subprocess.Popen([program, *flags], stdout=log, stderr=log, cwd=self.folder)

    def wait_for(self, *command: object) -> None:
        deadline = time.monotonic() + 180
        while subprocess.run([str(word) for word in command], capture_output=True, check=False).returncode:
            ended = [name for name, service in self.services.items() if service.poll() is not None]
            if ended or time.monotonic() > deadline:
                logs = [self.end_of_log(name) for name in ended or self.services]
                sys.exit("\n".join([*logs, f"error: the cluster did not start: {ended or command}"]))
            time.sleep(0.5)

    def exit_if_service(self, ended_pid: int) -> None:
        for name, service in self.services.items():
            if service.pid == ended_pid:
                sys.exit(f"{self.end_of_log(name)}\nerror: the cluster's {name} has ended")

    def end_of_log(self, program: str) -> str:
        return (self.folder / f"{program}.log").read_text(errors="replace")[-4000:]

    def isolate(self) -> None:
        run("mount", "--make-rshared", "/")
        for state in ("/run", "/var/lib", "/var/log"):
            run("mount", "--types", "tmpfs", "tmpfs", state)
        for setting, value in KERNEL_SETTINGS.items():
            run("mount", "--bind", self.write(setting.replace("/", "."), f"{value}\n"), f"/proc/sys/{setting}")
        run("ip", "link", "add", BRIDGE, "type", "bridge")
        run("ip", "address", "add", f"{NODE_ADDRESS}/24", "dev", BRIDGE)
        for link in ("lo", BRIDGE):
            run("ip", "link", "set", link, "up")

    def start_runtime(self, images: Path) -> None:
        bridge = {"type": "bridge", "bridge": BRIDGE, "isGateway": True, "ipam": {"type": "host-local", "subnet": PODS}}
        network = self.write("network/pods.conflist", {"cniVersion": "1.0.0", "name": "weir", "plugins": [bridge]})
        plugins = next(path for path in ("/usr/lib/cni", "/usr/libexec/cni") if Path(path, "bridge").exists())
        settings = [
            "version = 2",
            f'root = "{self.folder}/containers"',
            f'[grpc]\naddress = "{self.socket}"',
            '[plugins."io.containerd.grpc.v1.cri"]',
            'sandbox_image = "weir-test/pause:latest"',
            "restrict_oom_score_adj = true",
            '[plugins."io.containerd.grpc.v1.cri".cni]',
            f'bin_dir = "{plugins}"\nconf_dir = "{network.parent}"',
        ]
        self.serve("containerd", config=self.write("containerd.toml", "\n".join(settings)))
        client = ("ctr", "--address", self.socket, "--namespace", "k8s.io")
        self.wait_for(*client, "version")
        run(*client, "images", "import", images)

    def start_control_plane(self) -> Path:
        token, key, store = secrets.token_hex(), self.folder / "signing.key", "http://127.0.0.1:2379"
        run("openssl", "genpkey", "-quiet", "-algorithm", "RSA", "-out", key)
        server = {"server": "https://127.0.0.1:6443", "insecure-skip-tls-verify": True}
        access = self.write(
            "access.json",
            {
                "apiVersion": "v1",
                "kind": "Config",
                "clusters": [{"name": "test", "cluster": server}],
                "users": [{"name": "test", "user": {"token": token}}],
                "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
                "current-context": "test",
            },
        )
        access.chmod(0o600)
        os.environ["KUBECONFIG"] = str(access)
        self.serve("etcd", data_dir="store", listen_client_urls=store, advertise_client_urls=store)
        self.serve(
            "kube-apiserver",
            advertise_address=NODE_ADDRESS,
            cert_dir="certificates",
            etcd_servers=store,
            kubelet_preferred_address_types="InternalIP",
            service_account_issuer="test",
            service_account_key_file=key,
            service_account_signing_key_file=key,
            service_cluster_ip_range="10.78.0.0/24",
            token_auth_file=self.write("users.csv", f"{token},test,test,system:masters"),
        )
        self.wait_for("kubectl", "get", "--raw", "/readyz")
        self.serve("kube-scheduler", kubeconfig=access, leader_elect=False)
        self.serve(
            "kube-controller-manager", kubeconfig=access, leader_elect=False, service_account_private_key_file=key
        )
        return access

    def start_kubelet(self, access: Path) -> None:
        settings = {
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "containerRuntimeEndpoint": f"unix://{self.socket}",
            # Nothing outside these namespaces can reach it.
            "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
            "authorization": {"mode": "AlwaysAllow"},
            # It must leave the machine's control groups, kernel, swap and disk as they are.
            "cgroupsPerQOS": False,
            "enforceNodeAllocatable": [],
            "protectKernelDefaults": True,
            "makeIPTablesUtilChains": False,
            "failSwapOn": False,
            "evictionHard": {"memory.available": "1Mi"},
            "imageGCHighThresholdPercent": 100,
            # It can take a new pod for a resized one, and then crashes for want of the pod's control group.
            "featureGates": {"InPlacePodVerticalScaling": False},
            # A changed Secret then reaches its pod in seconds.
            "syncFrequency": "3s",
        }
        config = self.write("kubelet.json", settings)
        self.serve("kubelet", config=config, kubeconfig=access, node_ip=NODE_ADDRESS, hostname_override="only")
        self.wait_for("kubectl", "wait", "node/only", "--for", "condition=Ready", "--timeout", "0")


def inside(folder: Path, images: Path, command: list[str]) -> int:
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ.update(PATH=f"{PROGRAMS}:{os.environ['PATH']}", TEST_HOST=NODE_ADDRESS)
    node = Node(folder)
    node.isolate()
    node.start_runtime(images)
    node.start_kubelet(node.start_control_plane())
    tests = os.spawnvp(os.P_NOWAIT, command[0], command)
    # As the first process here, it must collect those of containers too.
    while (ended := os.wait())[0] != tests:
        node.exit_if_service(ended[0])
    return os.waitstatus_to_exitcode(ended[1])


def main() -> int:
    # When the first process of a PID namespace ends, so do all others in it.
    if os.getpid() == 1:
        return inside(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
    with tempfile.TemporaryDirectory(prefix="weir-cluster.") as folder:
        unshare = ["unshare", "--mount", "--net", "--pid", "--mount-proc", "--kill-child"]
        return subprocess.call([*unshare, sys.executable, __file__, folder, *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
