# The blob store's volume can be mounted on only one node, so all pods must fit on that node,
# even if it is small.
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
