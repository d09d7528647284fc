apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: dimsehub-dicomweb
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: dimsehub-dicomweb}
  minReplicas: 2
  maxReplicas: 12
  metrics:
    - type: Resource
      resource: {name: cpu, target: {type: AverageValue, averageValue: 600m}}
