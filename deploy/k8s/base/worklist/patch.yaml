apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub
spec:
  template:
    spec:
      containers:
        - name: hub
          ports:
            - {name: hl7, containerPort: 2575}
---
apiVersion: v1
kind: Service
metadata:
  name: dimsehub
spec:
  ports:
    - {name: hl7, port: 2575, targetPort: hl7}
