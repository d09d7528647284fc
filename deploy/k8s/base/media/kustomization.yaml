apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../service]
nameSuffix: -media
labels:
  - {includeSelectors: true, pairs: {app.kubernetes.io/name: dimsehub-media}}
  - {includeTemplates: true, pairs: {app.kubernetes.io/component: media}}
