# Kubernetes does not apply `fsGroup` to most ReadWriteMany volumes. The storage must therefore let
# user 10001 write to the top folder. See docs/guides/cluster.md.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dimsehub-blobs
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 500Gi
