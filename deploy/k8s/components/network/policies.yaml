# Block everything except DNS and the traffic between the hub's services. Overlays allow the rest.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-closed
spec:
  podSelector:
    matchExpressions: [{key: dimsehub/tier, operator: Exists}]
  policyTypes: [Ingress, Egress]
  egress:
    # Allow DNS to any address, because the DNS server's address differs between clusters.
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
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
# Allow the traffic of a load test. The hub also calls the emulated devices, with commitment reports.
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
