apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-to-servers
spec:
  podSelector:
    matchExpressions: [{key: dimsehub/tier, operator: In, values: [hub, migrate]}]
  policyTypes: [Egress]
  egress:
    - to: [podSelector: {matchLabels: {dimsehub/tier: server}}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-servers
spec:
  podSelector: {matchLabels: {dimsehub/tier: server}}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions: [{key: dimsehub/tier, operator: In, values: [hub, migrate]}]
      ports: [port: 9092, port: 6379, port: 5432]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-peers
spec:
  podSelector: {matchLabels: {dimsehub/tier: hub}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: &private
        - ipBlock: {cidr: 10.0.0.0/8}
        - ipBlock: {cidr: 172.16.0.0/12}
        - ipBlock: {cidr: 192.168.0.0/16}
      ports: [port: 11112, port: 2575]
  egress:
    - to: *private
