apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub
# The spec omits `replicas`, because each `kubectl apply` would otherwise override the autoscaler.
spec:
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    spec:
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Without this, Kubernetes would visit every file of the blob store at each start.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app.kubernetes.io/name: dimsehub}}
      containers:
        - name: hub
          image: dimsehub
          args: [serve, $(COMPONENT)]
          env:
            - name: COMPONENT
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['app.kubernetes.io/component']"}}
          envFrom:
            - configMapRef: {name: dimsehub-variables}
            - secretRef: {name: dimsehub}
          ports:
            - {name: http, containerPort: 8080}
          # These probes tolerate a full disk or a damaged database, because the pod is then
          # still needed for queries and repairs.
          startupProbe:
            httpGet: {path: "/readyz?allow=degraded", port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 150
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5, failureThreshold: 6}
          readinessProbe: {httpGet: {path: "/readyz?allow=degraded", port: http}, timeoutSeconds: 5}
          lifecycle:
            # Wait until no node sends new connections to this pod.
            preStop: {sleep: {seconds: 5}}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/dimsehub, readOnly: true}
            - {name: blobs, mountPath: /blobs}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: settings, configMap: {name: dimsehub}}
        - {name: blobs, persistentVolumeClaim: {claimName: dimsehub-blobs}}
        - {name: scratch, emptyDir: {}}
