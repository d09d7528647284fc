# What each of the seven services has. Their own folders name it, and add what differs.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, budget.yaml]
labels:
  - {includeTemplates: true, pairs: {dimsehub/tier: hub}}
