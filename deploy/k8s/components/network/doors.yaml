# The Services for callers outside the cluster. `Local` preserves each caller's IP address, which
# `peers.TITLE.addresses`, `hl7.allow_from`, the network policies and the audit trail need.
apiVersion: v1
kind: Service
metadata:
  name: dimsehub-dicom
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: dimsehub-gateway}
  ports:
    - {name: dicom, port: 11112, targetPort: dicom}
---
apiVersion: v1
kind: Service
metadata:
  name: dimsehub-hl7
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: dimsehub-worklist}
  ports:
    - {name: hl7, port: 2575, targetPort: hl7}
