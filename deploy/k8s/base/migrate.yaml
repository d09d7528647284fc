# This Job creates or upgrades the database tables. The services need not wait for it, because a
# service that starts earlier migrates its own tables under the same lock.
apiVersion: batch/v1
kind: Job
metadata:
  name: dimsehub-migrate
spec:
  backoffLimit: 2
  # A Job cannot be changed, so it must be deleted before the next release is applied.
  ttlSecondsAfterFinished: 600
  template:
    metadata:
      labels: {app.kubernetes.io/component: migrate, dimsehub/tier: migrate}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: hub
          image: dimsehub
          args: [migrate, --wait, "300"]
          envFrom:
            - configMapRef: {name: dimsehub-variables}
            - secretRef: {name: dimsehub}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/dimsehub, readOnly: true}
      volumes:
        - {name: settings, configMap: {name: dimsehub}}
