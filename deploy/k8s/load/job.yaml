apiVersion: batch/v1
kind: Job
metadata:
  name: dimsehub-load
spec:
  # Do not retry, because a second run would hide the failure of the first.
  backoffLimit: 0
  activeDeadlineSeconds: 7200
  template:
    metadata:
      labels: {app.kubernetes.io/name: dimsehub-load, app.kubernetes.io/component: load}
    spec:
      restartPolicy: Never
      # After SIGTERM, the test needs time to finish its running exams and the audit.
      terminationGracePeriodSeconds: 600
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: load
          image: dimsehub
          args:
            - load
            - --to=DIMSEHUB@dimsehub-gateway:11112
            - --calling-ae=LOAD
            - --host=0.0.0.0
            - --port=11113
            - --devices=50
            - --rate=20
            - --duration=5m
            - --wait=5m
            - --small
            - --processes=2
            - --metrics=http://dimsehub-storage:8080/metrics
            - --metrics=http://dimsehub-commitment:8080/metrics
            - --metrics=http://dimsehub-worklist:8080/metrics
            - --out=/tmp/run
            - --json
          env:
            - {name: DIMSEHUB_URL, value: "http://dimsehub-console:8080"}
            - name: DIMSEHUB_TOKEN
              valueFrom: {secretKeyRef: {name: dimsehub, key: DIMSEHUB_HTTP__TOKEN}}
          ports:
            - {name: reports, containerPort: 11113}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: run, mountPath: /tmp}
      volumes:
        - {name: run, emptyDir: {sizeLimit: 5Gi}}
---
# The hub sends its commitment reports to this Service.
apiVersion: v1
kind: Service
metadata:
  name: dimsehub-load
spec:
  selector: {app.kubernetes.io/name: dimsehub-load}
  ports:
    - {name: reports, port: 11113, targetPort: reports}
