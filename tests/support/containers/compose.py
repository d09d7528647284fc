"""This module runs the real Docker Compose against Podman's Docker API."""

import shutil
from contextlib import contextmanager

from tests.support.conda import conda_program
from tests.support.containers.deployment import Deployment
from tests.support.deployments import ROOT
from tests.support.processes import Process
from tests.support.programs import need


class Compose(Deployment):
    """This is a copy of the project, in which Compose runs. Call it with Compose's arguments."""

    def __init__(self, podman, folder, variables):
        super().__init__(podman)
        program = conda_program("docker-compose", "docker-compose=5.5.1")
        self._program = need(program, "Docker Compose (which micromamba fetches)")
        self.folder, self.project = folder, folder / "project"
        shutil.copytree(ROOT / "deploy", self.project / "deploy")
        shutil.copy(ROOT / "compose.yaml", self.project)
        # Compose cannot download packages here, so it builds on what Podman made of the real file.
        (self.project / "Dockerfile").write_text("FROM dimsehub:trial\n")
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
