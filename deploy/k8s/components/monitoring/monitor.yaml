apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: dimsehub
  # By default, kube-prometheus-stack selects only the monitors that name its Helm release.
  labels: {release: kube-prometheus-stack}
spec:
  selector: {matchLabels: {dimsehub/tier: hub}}
  endpoints:
    - port: http
      interval: 15s
      # Without this, the Operator would replace the label `service` of the queue metrics.
      honorLabels: true
      # Set the labels that the alerts and the dashboards expect.
      relabelings:
        - {targetLabel: job, replacement: dimsehub}
        - targetLabel: component
          sourceLabels: [__meta_kubernetes_service_label_app_kubernetes_io_component]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dimsehub-metrics
spec:
  podSelector: {matchLabels: {dimsehub/tier: hub}}
  policyTypes: [Ingress]
  ingress:
    - from: [namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}]
      ports: [port: 8080]
