# KEDA runs one replica for each `threshold` waiting events. Every replica reports the whole backlog
# of its consumer group, so each query takes the maximum for each group and then adds the groups.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: dimsehub-storage
spec:
  scaleTargetRef: {name: dimsehub-storage}
  triggers:
    - type: prometheus
      metadata:
        threshold: "1000"
        query: >-
          sum(max by (group, topic)
          (dimsehub_consumer_backlog_events{namespace="dimsehub", group=~"storage[.].+"}))
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: dimsehub-commitment
spec:
  scaleTargetRef: {name: dimsehub-commitment}
  triggers:
    - type: prometheus
      metadata:
        threshold: "100"
        query: >-
          sum(max by (group, topic)
          (dimsehub_consumer_backlog_events{namespace="dimsehub", group=~"commitment[.].+"}))
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: dimsehub-worklist
spec:
  scaleTargetRef: {name: dimsehub-worklist}
  triggers:
    - type: prometheus
      metadata:
        threshold: "200"
        query: >-
          sum(max by (group, topic)
          (dimsehub_consumer_backlog_events{namespace="dimsehub", group=~"worklist[.].+"}))
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: dimsehub-print
spec:
  scaleTargetRef: {name: dimsehub-print}
  triggers:
    - type: prometheus
      metadata:
        threshold: "10"
        query: >-
          sum(max by (group, topic)
          (dimsehub_consumer_backlog_events{namespace="dimsehub", group=~"print[.].+"}))
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: dimsehub-media
spec:
  scaleTargetRef: {name: dimsehub-media}
  triggers:
    - type: prometheus
      metadata:
        threshold: "2000"
        query: >-
          sum(max by (group, topic)
          (dimsehub_consumer_backlog_events{namespace="dimsehub", group=~"media[.].+"}))
