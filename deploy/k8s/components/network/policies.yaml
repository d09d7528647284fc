# Everything is closed but DNS and what the hub says to itself. Overlays open the rest.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-closed
spec:
  podSelector:
    matchExpressions: [{key: dimsehub/tier, operator: Exists}]
  policyTypes: [Ingress, Egress]
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]  # its address differs by cluster
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-calls
spec:
  podSelector: {matchLabels: {dimsehub/tier: hub}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: [podSelector: {matchLabels: {dimsehub/tier: hub}}]
      ports: [port: 8080]
  egress:
    - to: [podSelector: {matchLabels: {dimsehub/tier: hub}}]
      ports: [port: 8080]
---
# The emulated devices of a load test, which the hub also calls back.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-load
spec:
  podSelector: {matchLabels: {dimsehub/tier: hub}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: [podSelector: {matchLabels: {app.kubernetes.io/component: load}}]
  egress:
    - to: [podSelector: {matchLabels: {app.kubernetes.io/component: load}}]
