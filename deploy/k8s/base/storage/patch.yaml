apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub
spec:
  template:
    spec:
      containers:
        - name: hub
          # Use /healthz, because a replica without the blob store can still answer queries.
          readinessProbe: {httpGet: {path: /healthz}}
          resources:
            requests: {cpu: 500m}
