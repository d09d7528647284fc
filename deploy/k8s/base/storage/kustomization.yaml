apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../service]
nameSuffix: -storage
labels:
  - {includeSelectors: true, pairs: {app.kubernetes.io/name: dimsehub-storage}}
  - {includeTemplates: true, pairs: {app.kubernetes.io/component: storage}}
patches: [path: patch.yaml]
