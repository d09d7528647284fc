"""This module gives the containers on Podman the interface that `rehearsed_exam` needs."""

from abc import ABC, abstractmethod
from pathlib import Path


class Deployment(ABC):
    """A subclass says which container stands for a service, in its method `container`."""

    def __init__(self, podman):
        self.podman = podman

    @abstractmethod
    def container(self, name):
        """Return the container that stands for this service."""

    def address(self, name, port):
        """Return the address of a container's port, which Podman's machine can reach."""
        settings = self.podman.inspect(self.container(name))["NetworkSettings"]
        (network,) = settings["Networks"].values()
        return network["IPAddress"], port

    def path(self, name, mount):
        """Return the folder that holds a container's volume."""
        mounts = self.podman.inspect(self.container(name))["Mounts"]
        return next(Path(each["Source"]) for each in mounts if each["Destination"] == mount)

    def execute(self, name, *command):
        """Run a command inside a container, and return its result."""
        return self.podman.attempt("exec", self.container(name), *command)

    def confinement(self, name):
        """Return the user of a container, and what the kernel lets its first process do."""
        script = "cat /proc/1/status; echo Root: $(grep ' / ' /proc/1/mounts | cut -d' ' -f4)"
        lines = self.execute(name, "sh", "-c", script).stdout.splitlines()
        status = {key: value.split() for key, _, value in (each.partition(":") for each in lines)}
        return {
            "user": int(status["Uid"][0]),
            "has_capabilities": int(status["CapBnd"][0], 16) != 0,
            "may_gain_privileges": status["NoNewPrivs"] == ["0"],
            "has_writable_root": status["Root"][0].startswith("rw"),
        }


def confined(user):
    """Return the `confinement` of a container that has no privileges."""
    powers = ("has_capabilities", "may_gain_privileges", "has_writable_root")
    return {"user": user} | dict.fromkeys(powers, False)
