apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../service]
nameSuffix: -commitment
labels:
  - {includeSelectors: true, pairs: {app.kubernetes.io/name: dimsehub-commitment}}
  - {includeTemplates: true, pairs: {app.kubernetes.io/component: commitment}}
