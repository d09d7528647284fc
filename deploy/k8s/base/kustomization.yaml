# The hub's eight services. An overlay adds Kafka, Redis, PostgreSQL, settings and network policies.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - gateway
  - dicomweb
  - storage
  - commitment
  - worklist
  - print
  - media
  - console
  - blobs.yaml
  - migrate.yaml
labels:
  - includeTemplates: true
    pairs: {app.kubernetes.io/part-of: dimsehub}
configMapGenerator:
  - name: dimsehub-variables
    literals:
      - DIMSEHUB_CONFIG=/etc/dimsehub/dimsehub.toml
      - DIMSEHUB_SERVICES__GATEWAY=http://dimsehub-gateway:8080
      - DIMSEHUB_SERVICES__DICOMWEB=http://dimsehub-dicomweb:8080
      - DIMSEHUB_SERVICES__STORAGE=http://dimsehub-storage:8080
      - DIMSEHUB_SERVICES__COMMITMENT=http://dimsehub-commitment:8080
      - DIMSEHUB_SERVICES__WORKLIST=http://dimsehub-worklist:8080
      - DIMSEHUB_SERVICES__PRINT=http://dimsehub-print:8080
      - DIMSEHUB_SERVICES__MEDIA=http://dimsehub-media:8080
      - DIMSEHUB_SERVICES__CONSOLE=http://dimsehub-console:8080
  - name: dimsehub
    files: [dimsehub.toml]
    # Keep the name fixed, so that a change of peers reaches the running pods without a restart.
    options: {disableNameSuffixHash: true}
