apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub-console
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: dimsehub-console}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dimsehub-console}
    spec:
      terminationGracePeriodSeconds: 35
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: console
          image: dimsehub
          args: [serve, console, --config, /etc/dimsehub/dimsehub.toml]
          envFrom:
            - secretRef: {name: dimsehub}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 30}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          volumeMounts:
            - {name: settings, mountPath: /etc/dimsehub, readOnly: true}
            - {name: blobs, mountPath: /blobs}
      volumes:
        - {name: settings, configMap: {name: dimsehub}}
        - {name: blobs, persistentVolumeClaim: {claimName: dimsehub-blobs}}
---
apiVersion: v1
kind: Service
metadata:
  name: dimsehub-console
spec:
  selector: {app.kubernetes.io/name: dimsehub-console}
  ports:
    - {name: http, port: 8080, targetPort: http}
