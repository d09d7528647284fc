apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../service]
nameSuffix: -print
labels:
  - {includeSelectors: true, pairs: {app.kubernetes.io/name: dimsehub-print}}
  - {includeTemplates: true, pairs: {app.kubernetes.io/component: print}}
