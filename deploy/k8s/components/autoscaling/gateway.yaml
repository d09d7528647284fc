apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: dimsehub-gateway
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: dimsehub-gateway}
  minReplicas: 2
  maxReplicas: 12
  # A gateway has one event loop, so it can use about one core.
  metrics:
    - type: Resource
      resource: {name: cpu, target: {type: AverageValue, averageValue: 600m}}
  behavior:
    # Scale down slowly, because a gateway that stops aborts its idle associations.
    scaleDown:
      stabilizationWindowSeconds: 900
      policies: [{type: Pods, value: 1, periodSeconds: 600}]
