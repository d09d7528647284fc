apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub
spec:
  template:
    spec:
      containers:
        - name: hub
          # Without the blob store no replica is ready, yet all still answer queries.
          readinessProbe: {httpGet: {path: /healthz}}
          resources:
            requests: {cpu: 500m}
