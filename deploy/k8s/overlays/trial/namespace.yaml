apiVersion: v1
kind: Namespace
metadata:
  name: dimsehub
  labels: {pod-security.kubernetes.io/enforce: restricted}
