"""This module runs the real Docker Compose against Podman's Docker API."""

import shutil
from contextlib import contextmanager

from tests.support.conda import conda_program
from tests.support.containers.deployment import Deployment
from tests.support.deployments import ROOT
from tests.support.processes import Process
from tests.support.programs import need

_FILES = ["compose.yaml", "Dockerfile", ".dockerignore", "pyproject.toml", "README.md", "LICENSE"]
_FOLDERS = ["deploy", "requirements", "services", "shared", "tools"]


class Compose(Deployment):
    """This is a copy of the project, in which Compose runs. Call it with Compose's arguments."""

    def __init__(self, podman, folder, variables):
        super().__init__(podman)
        program = conda_program("docker-compose", "docker-compose=5.5.1")
        self._program = need(program, "Docker Compose (which micromamba fetches)")
        self.folder, self.project = folder, folder / "project"
        for name in _FOLDERS:
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / name, self.project / name, ignore=ignored)
        for name in _FILES:
            shutil.copy(ROOT / name, self.project)
        (self.project / ".env").write_text("".join(f"{k}={v}\n" for k, v in variables.items()))
        # There is no stand-in for Grafana, because neither Debian nor Maven has it.
        (self.project / "compose.override.yaml").write_text("services: {grafana: {profiles: [no]}}")
        self._socket = folder / "podman.sock"

    def __call__(self, *arguments):
        variables = {"PATH": self.podman.variables["PATH"], "HOME": str(self.folder)}
        # Without BuildKit, Compose asks the engine to build, and Podman can do that.
        variables |= {"DOCKER_HOST": f"unix://{self._socket}", "DOCKER_BUILDKIT": "0"}
        options = ["--project-directory", self.project, "--progress=plain"]
        with self.podman.health_checks():
            return self.podman.run(self._program, *options, *arguments, env=variables)

    @contextmanager
    def engine(self):
        """Serve the Docker API for the duration of the block."""
        podman = self.podman
        service = ["system", "service", "--time=0", f"unix://{self._socket}"]
        command, log = [*podman.prefix, *podman.command, *service], self.folder / "engine.log"
        with Process(command, log, self._socket.exists, env=podman.variables):
            try:
                yield self
            finally:
                podman.save_logs(self.folder)

    def container(self, name):
        return f"dimsehub-{name}-1"

    def running(self):
        """Return the ID and the start time of each running container, by its name."""
        lines = self.podman("ps", "--format={{.Names}} {{.ID}} {{.StartedAt}}").splitlines()
        return dict(line.split(" ", 1) for line in lines)
