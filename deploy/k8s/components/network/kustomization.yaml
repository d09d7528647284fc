# Doors for callers outside the cluster, and policies that close all else. An overlay that takes
# this must open the way to its servers and its peers.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [doors.yaml, policies.yaml]
