"""This module runs Podman on a `Machine`, with its own storage and settings, and no registry."""

import fcntl
import json
import os
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.conda import conda_program
from tests.support.containers.namespaces import Machine
from tests.support.programs import CACHE, need, on_path

STORAGE = CACHE / "podman"  # The images stay here, so that later runs build only what has changed.
DNS_SERVER = Path("/usr/lib/podman/aardvark-dns")
_CGROUPS = Path("/sys/fs/cgroup")
_POLICY = {"default": [{"type": "insecureAcceptAnything"}]}
_POLICY["transports"] = {"docker": {"": [{"type": "reject"}]}}
_SETTINGS = """
[containers]
default_ulimits = ["nofile=20000:20000", "nproc=4096:4096"]
init_path = "{init}"
log_driver = "k8s-file"
seccomp_profile = "{prefix}/share/containers/seccomp.json"
[network]
network_backend = "netavark"
network_config_dir = "/run/networks"
firewall_driver = "iptables"
[engine]
cgroup_manager = "cgroupfs"
events_logger = "file"
helper_binaries_dir = ["{prefix}/lib/podman", "{dns.parent}", "{init.parent}"]
conmon_path = ["{prefix}/bin/conmon"]
static_dir = "/run/podman-state"
volume_path = "{folder}/volumes"
# crun refuses a host that has both versions of cgroups.
runtime = "runc"
runtimes.runc = ["{prefix}/bin/runc"]
"""


class Podman(Machine):
    """This machine has Podman. Call it with Podman's arguments, and it returns the output."""

    def __init__(self, folder):
        program = need(conda_program("podman", "podman=5.8.2"), "Podman (which micromamba fetches)")
        need(DNS_SERVER.exists() and on_path("iptables"), "Debian's aardvark-dns or iptables")
        STORAGE.mkdir(parents=True, exist_ok=True)
        super().__init__()
        self.folder, self.programs = folder, program.parent
        self._lock = (STORAGE / "lock").open("w")
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self._hidden_cgroups = [*filter(os.path.ismount, (_CGROUPS / "cpu", _CGROUPS / "memory"))]
        self._hide_host_folders()
        places = {"prefix": program.parents[1], "dns": DNS_SERVER, "folder": folder}
        settings = _SETTINGS.format(init=Path(on_path("catatonit")), **places)
        (folder / "containers.conf").write_text(settings)
        (policy := folder / ".config/containers/policy.json").parent.mkdir(parents=True)
        policy.write_text(json.dumps(_POLICY))
        # Like Docker, take a name such as redis:7.2 to mean docker.io/library/redis:7.2.
        (folder / "registries.conf").write_text('unqualified-search-registries = ["docker.io"]')
        self.variables = {
            "PATH": f"{os.environ['PATH']}:/usr/sbin",
            "HOME": str(folder),
            "PODMAN_IGNORE_CGROUPSV1_WARNING": "1",
            "CONTAINERS_CONF": str(folder / "containers.conf"),
            "CONTAINERS_REGISTRIES_CONF": str(folder / "registries.conf"),
        }
        self.command = [program, "--root", STORAGE / "root", "--runroot", "/run/podman-storage"]
        self.command += ["--storage-driver", "overlay"]
        self.remove_containers()

    def __call__(self, *arguments, **options):
        return self.run(*self.command, *arguments, env=self.variables, **options)

    def __exit__(self, *error):
        try:
            self.remove_containers()
        finally:
            super().__exit__(*error)
            _remove_empty_cgroups()
            self._lock.close()

    def attempt(self, *arguments):
        """Run Podman, and return the `CompletedProcess` whatever its status is."""
        command = [*map(str, [*self.prefix, *self.command, *arguments])]
        return subprocess.run(command, env=self.variables, capture_output=True, text=True)

    def inspect(self, name):
        (description,) = json.loads(self("inspect", name))
        return description

    def remove_pods(self, *arguments):
        # Podman writes a pod's limits to the hidden cgroups, and then expects them to be empty.
        for controller in self._hidden_cgroups:
            self.run("find", controller, "-type", "f", "-delete")
        self("pod", "rm", "--force", "--ignore", *arguments)

    def remove_containers(self):
        """Remove all pods, containers, volumes and secrets. The images stay."""
        self.remove_pods("--all", "--time=0")
        self("rm", "--all", "--force", "--time=0")
        self("volume", "rm", "--all", "--force")
        self("secret", "rm", "--all")

    def save_logs(self, folder):
        """Write each container's log to a file, for whoever has to explain a failed test."""
        for name in self("ps", "--all", "--format={{.Names}}").split():
            log = self.attempt("logs", name)
            (folder / f"{name}.log").write_text(log.stdout + log.stderr)

    @contextmanager
    def health_checks(self):
        """Run the checks of the containers that are not healthy. Podman leaves that to systemd."""
        is_over = threading.Event()

        def check():
            while not is_over.wait(5):
                waiting = ["--filter=health=starting", "--filter=health=unhealthy"]
                for name in self.attempt("ps", "--quiet", *waiting).stdout.split():
                    self.attempt("healthcheck", "run", name)

        (thread := threading.Thread(target=check)).start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()

    def _hide_host_folders(self):
        """Put empty folders over those in which Podman writes outside of its storage."""
        resolver = Path("/etc/resolv.conf").resolve()
        for name in "/run", "/dev/shm", "/var/lib", "/var/cache":
            self.run("mount", "--types", "tmpfs", "none", name)
        # This is the DNS server of `downloads`. The file may be a link into /run.
        (own := self.folder / "resolv.conf").write_text("nameserver 10.0.2.3\n")
        if resolver.is_relative_to("/run"):
            self.run("install", "-D", own, resolver)
        else:
            self.run("mount", "--bind", own, resolver)
        # With version 1 of cgroups, this keeps the containers within the limits of the tests.
        for controller in self._hidden_cgroups:
            self.run("umount", controller)
            self.run("mount", "--types", "tmpfs", "none", controller)


def _remove_empty_cgroups():
    """Remove the cgroups that Podman leaves behind. The kernel refuses if one is in use."""
    for parent in [*_CGROUPS.glob("libpod_parent"), *_CGROUPS.glob("*/libpod_parent")]:
        for folder, _, _ in os.walk(parent, topdown=False):
            with suppress(OSError):
                Path(folder).rmdir()
