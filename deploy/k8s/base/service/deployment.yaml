apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub
spec:  # with no `replicas`, which would undo an autoscaler's work at each apply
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
        fsGroupChangePolicy: OnRootMismatch  # or each start would walk the whole archive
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
          # With a full disk or a damaged database, a pod is still needed for queries and repairs.
          startupProbe:
            httpGet: {path: "/readyz?allow=degraded", port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 150
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5, failureThreshold: 6}
          readinessProbe: {httpGet: {path: "/readyz?allow=degraded", port: http}, timeoutSeconds: 5}
          lifecycle:
            preStop: {sleep: {seconds: 5}}  # until no node sends it new connections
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
