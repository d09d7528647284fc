apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../service]
nameSuffix: -gateway
labels:
  - {includeSelectors: true, pairs: {app.kubernetes.io/name: dimsehub-gateway}}
  - {includeTemplates: true, pairs: {app.kubernetes.io/component: gateway}}
patches: [path: patch.yaml]
