# The resources that every service has. Each service's folder includes these, and adds its changes.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, budget.yaml]
labels:
  - {includeTemplates: true, pairs: {dimsehub/tier: hub}}
