# The overlay for trying the hub. It runs on one node, with its own Kafka, Redis and PostgreSQL.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dimsehub
resources: [namespace.yaml, ../../base, servers.yaml, policies.yaml]
components: [../../components/network]
images:
  - {name: dimsehub, newTag: trial}
configMapGenerator:
  - {name: dimsehub, behavior: replace, files: [dimsehub.toml]}
  - {name: kafka, envs: [kafka.env]}
patches:
  - {path: each-server.yaml, target: {kind: StatefulSet}}
  - {path: one-node.yaml, target: {kind: Deployment, labelSelector: dimsehub/tier=hub}}
  - target: {kind: PersistentVolumeClaim, name: dimsehub-blobs}
    patch: |
      - {op: replace, path: /spec/accessModes, value: [ReadWriteOnce]}
      - {op: replace, path: /spec/resources/requests/storage, value: 10Gi}
  # Use no load balancer for the trial, because in a cloud it would be open to the internet.
  - target: {kind: Service, name: dimsehub-dicom|dimsehub-hl7}
    patch: |
      - {op: replace, path: /spec/type, value: NodePort}
