apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub
spec:
  template:
    spec:
      terminationGracePeriodSeconds: 630
      containers:
        - name: hub
          env:
            - {name: DIMSEHUB_SHUTDOWN__DRAIN, value: "600"}
            - {name: DIMSEHUB_SHUTDOWN__IDLE, value: "30"}
          ports:
            - {name: dicom, containerPort: 11112}
          # Without Kafka no gateway is ready, yet all still answer queries and give worklists.
          readinessProbe: {httpGet: {path: /healthz}}
          lifecycle:
            preStop: {sleep: {seconds: 15}}  # a load balancer is slower to notice than a node
          resources:
            requests: {cpu: 500m}
---
apiVersion: v1
kind: Service
metadata:
  name: dimsehub
spec:
  ports:
    - {name: dicom, port: 11112, targetPort: dicom}
