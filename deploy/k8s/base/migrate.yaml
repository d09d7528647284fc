# A service that starts first migrates its own tables under the same lock, so no order is needed.
apiVersion: batch/v1
kind: Job
metadata:
  name: dimsehub-migrate
spec:
  backoffLimit: 2
  ttlSecondsAfterFinished: 600  # a Job cannot be changed, so it must be gone by the next release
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
