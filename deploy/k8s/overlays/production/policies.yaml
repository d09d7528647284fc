apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-to-servers
spec:
  podSelector:
    matchExpressions: [{key: dimsehub/tier, operator: In, values: [hub, migrate]}]
  policyTypes: [Egress]
  egress:
    - to: [ipBlock: {cidr: 198.51.100.0/24}]  # Kafka, Redis, PostgreSQL and S3
      ports: [port: 9093, port: 6379, port: 5432, port: 443]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-from-peers
spec:
  podSelector: {matchLabels: {dimsehub/tier: hub}}
  policyTypes: [Ingress]
  ingress:
    - from: [ipBlock: {cidr: 192.0.2.0/24}]  # Devices and archives
      ports: [port: 11112]
    - from: [ipBlock: {cidr: 192.0.2.9/32}]  # The RIS
      ports: [port: 2575]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-to-peers
spec:
  podSelector:
    matchLabels: {dimsehub/tier: hub}
    matchExpressions: [{key: app.kubernetes.io/component, operator: NotIn, values: [media]}]
  policyTypes: [Egress]
  egress:
    - to: [ipBlock: {cidr: 192.0.2.0/24}]  # Devices, archives, the RIS, printers, syslog, webhooks
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-users
spec:
  podSelector:
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: [dimsehub-console, dimsehub-dicomweb]}
  policyTypes: [Ingress]
  ingress:
    - from: [namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: ingress}}]
      ports: [port: 8080]
