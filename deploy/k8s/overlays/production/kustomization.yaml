# The overlay for a site with its own Kafka, Redis, PostgreSQL and S3. Copy this folder. Then replace
# every example.org name and every IP address in its files.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dimsehub
resources: [namespace.yaml, ../../base, ingress.yaml, policies.yaml]
components:
  - ../../components/network
  - ../../components/monitoring  # This needs the Prometheus Operator.
  - ../../components/autoscaling  # This needs the Prometheus Operator and KEDA.
images:
  - {name: dimsehub, newName: images.example.org/dimsehub, newTag: "0.1.0"}
replicas:
  - {name: dimsehub-console, count: 2}
configMapGenerator:
  - {name: dimsehub, behavior: replace, files: [dimsehub.toml]}
  # Set TZ to the department's time zone.
  - {name: dimsehub-variables, behavior: merge, literals: [TZ=UTC]}
patches:
  - {path: no-volume.yaml, target: {kind: Deployment, labelSelector: dimsehub/tier=hub}}
  - patch: |
      $patch: delete
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: dimsehub-blobs}
  # Set this to the name of your Helm release of kube-prometheus-stack.
  - target: {kind: ServiceMonitor}
    patch: |
      - {op: replace, path: /metadata/labels/release, value: kube-prometheus-stack}
  - target: {kind: Service, name: dimsehub-dicom|dimsehub-hl7}
    patch: |
      - {op: add, path: /spec/loadBalancerSourceRanges, value: [192.0.2.0/24]}
