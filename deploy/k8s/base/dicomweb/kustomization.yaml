apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../service]
nameSuffix: -dicomweb
labels:
  - {includeSelectors: true, pairs: {app.kubernetes.io/name: dimsehub-dicomweb}}
  - {includeTemplates: true, pairs: {app.kubernetes.io/component: dicomweb}}
patches: [path: patch.yaml]
