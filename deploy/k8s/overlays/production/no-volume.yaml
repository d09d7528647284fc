# Remove the volume for the blob store, because this overlay uses S3.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub
spec:
  template:
    spec:
      containers:
        - name: hub
          volumeMounts: [{mountPath: /blobs, $patch: delete}]
      volumes: [{name: blobs, $patch: delete}]
