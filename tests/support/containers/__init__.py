"""This package runs the deployment files on Podman and on a Kubernetes API server."""
