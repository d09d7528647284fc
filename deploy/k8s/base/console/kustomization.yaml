apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../service]
nameSuffix: -console
labels:
  - {includeSelectors: true, pairs: {app.kubernetes.io/name: dimsehub-console}}
  - {includeTemplates: true, pairs: {app.kubernetes.io/component: console}}
patches: [path: patch.yaml]
