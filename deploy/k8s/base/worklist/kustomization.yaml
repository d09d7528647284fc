apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../service]
nameSuffix: -worklist
labels:
  - {includeSelectors: true, pairs: {app.kubernetes.io/name: dimsehub-worklist}}
  - {includeTemplates: true, pairs: {app.kubernetes.io/component: worklist}}
patches: [path: patch.yaml]
