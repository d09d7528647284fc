# Services for callers outside the cluster, and network policies that block all other traffic.
# An overlay that includes this component must allow the traffic to its servers and its peers.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [doors.yaml, policies.yaml]
