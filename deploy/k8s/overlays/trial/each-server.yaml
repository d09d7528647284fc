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
      enableServiceLinks: false  # Kafka's image would take KAFKA_PORT for a setting
      securityContext:
        runAsNonRoot: true
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          readinessProbe: {tcpSocket: {port: server}, periodSeconds: 5}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
