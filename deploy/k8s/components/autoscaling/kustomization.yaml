apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [gateway.yaml, dicomweb.yaml, workers.yaml]
patches:
  - target: {kind: ScaledObject}
    patch: |
      - {op: add, path: /spec/minReplicaCount, value: 2}
      # Replicas beyond the number in `kafka.partitions` would get no events.
      - {op: add, path: /spec/maxReplicaCount, value: 6}
      - op: add
        path: /spec/triggers/0/metadata/serverAddress
        value: http://prometheus-operated.monitoring:9090
      # If Prometheus does not scrape the hub, KEDA must report that, and not assume an empty queue.
      - {op: add, path: /spec/triggers/0/metadata/ignoreNullValues, value: "false"}
