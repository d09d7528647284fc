apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: dimsehub-gateway
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: dimsehub-gateway}
  minReplicas: 2
  maxReplicas: 12
  metrics:  # a gateway has one event loop, which can use one core
    - type: Resource
      resource: {name: cpu, target: {type: AverageValue, averageValue: 600m}}
  behavior:
    scaleDown:  # slowly, since each costs its devices their idle associations
      stabilizationWindowSeconds: 900
      policies: [{type: Pods, value: 1, periodSeconds: 600}]
