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
          # Use /healthz, because a gateway without Kafka is not ready but still answers C-FIND.
          readinessProbe: {httpGet: {path: /healthz}}
          lifecycle:
            # An external load balancer needs longer than a node to notice that the pod is stopping.
            preStop: {sleep: {seconds: 15}}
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
