# The hub's own services. Kafka, Redis, PostgreSQL and the secret are the site's: docs/cluster.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - settings.yaml
  - blobs.yaml
  - gateway.yaml
  - storage.yaml
  - commitment.yaml
  - worklist.yaml
  - print.yaml
  - media.yaml
  - console.yaml
labels:
  - pairs:
      app.kubernetes.io/part-of: dimsehub
