apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub
spec:
  template:
    spec:
      containers:
        - name: hub
          # Use /healthz, because a replica without Kafka can still search and retrieve.
          readinessProbe: {httpGet: {path: /healthz}}
          resources:
            requests: {cpu: 500m}
