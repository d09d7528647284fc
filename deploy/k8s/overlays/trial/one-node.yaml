# The blobs' volume can be mounted on one node only, which may be a small one.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dimsehub
spec:
  template:
    spec:
      affinity:
        podAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector: {matchLabels: {dimsehub/tier: hub}}
      containers:
        - name: hub
          resources:
            requests: {cpu: 50m}
