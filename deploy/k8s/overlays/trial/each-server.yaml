apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: server
spec:
  template:
    metadata:
      labels: {dimsehub/tier: server}
    spec:
      automountServiceAccountToken: false
      # Service links would define KAFKA_PORT, which the Kafka image would read as a setting.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          readinessProbe: {tcpSocket: {port: server}, periodSeconds: 5}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
