# A load test of the hub in the same namespace. docs/guides/load.md says how to run it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dimsehub
resources: [job.yaml]
images:
  - {name: dimsehub, newTag: trial}
