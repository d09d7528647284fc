apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub
spec:
  template:
    spec:
      containers:
        - name: hub
          # These let `kubectl exec deploy/dimsehub-console -- dimsehub COMMAND` find the hub.
          env:
            - {name: DIMSEHUB_URL, value: "http://localhost:8080"}
            - name: DIMSEHUB_TOKEN
              valueFrom: {secretKeyRef: {name: dimsehub, key: DIMSEHUB_HTTP__TOKEN}}
