apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub-media
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dimsehub-media}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dimsehub-media}
    spec:
      terminationGracePeriodSeconds: 35
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: media
          image: dimsehub
          args: [serve, media, --config, /etc/dimsehub/dimsehub.toml]
          envFrom:
            - secretRef: {name: dimsehub}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 30}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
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
  name: dimsehub-media
spec:
  selector: {app.kubernetes.io/name: dimsehub-media}
  ports:
    - {name: http, port: 8080, targetPort: http}
