"""This script installs the Debian packages that `make rehearse` needs beside those of `make test`.

Podman, Compose and Kubernetes come from conda-forge, when a test first uses them.
"""

from tests.support.containers.podman import DNS_SERVER
from tests.support.install import install_debian_packages
from tests.support.programs import on_path

# Each package, with a program that it installs.
PACKAGES = {
    "aardvark-dns": str(DNS_SERVER),
    "catatonit": "catatonit",
    "debootstrap": "debootstrap",
    "iproute2": "ip",
    "iptables": "iptables",
}

if __name__ == "__main__":
    missing = [package for package, program in PACKAGES.items() if not on_path(program)]
    if missing:
        install_debian_packages(missing)
