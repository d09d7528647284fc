# For a site's own Kafka, Redis, PostgreSQL and S3. Copy this folder, and replace each name under
# example.org and each address, here, in dimsehub.toml and in policies.yaml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dimsehub
resources: [namespace.yaml, ../../base, policies.yaml]
components:
  - ../../components/network
  - ../../components/monitoring  # needs the Prometheus Operator
  - ../../components/autoscaling  # needs that, and KEDA
images:
  - {name: dimsehub, newName: images.example.org/dimsehub, newTag: "0.1.0"}
replicas:
  - {name: dimsehub-console, count: 2}
configMapGenerator:
  - {name: dimsehub, behavior: replace, files: [dimsehub.toml]}
  - {name: dimsehub-variables, behavior: merge, literals: [TZ=UTC]}  # the department's time zone
patches:
  - {path: no-volume.yaml, target: {kind: Deployment, labelSelector: dimsehub/tier=hub}}
  - patch: |
      $patch: delete
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: dimsehub-blobs}
  - target: {kind: Service, name: dimsehub-dicom|dimsehub-hl7}
    patch: |
      - {op: add, path: /spec/loadBalancerSourceRanges, value: [192.0.2.0/24]}
