# Tests of the alerts that need hours or days to fire. Long evaluation intervals keep them fast.
rule_files: [alerts.yml]
evaluation_interval: 30m

tests:
  - name: CT stops after a busy week, XA rests as it did last week, MR goes on at another gateway
    interval: 5m
    input_series:
      - series: dimsehub_peer_last_store_timestamp_seconds{peer="CT", instance="a"}
        values: 0+300x2016 604800x60
      - series: dimsehub_peer_last_store_timestamp_seconds{peer="XA", instance="a"}
        values: -10000x2015 594800x60
      - series: dimsehub_peer_last_store_timestamp_seconds{peer="MR", instance="a"}
        values: 0x2076
      - series: dimsehub_peer_last_store_timestamp_seconds{peer="MR", instance="b"}
        values: 0+300x2076
    alert_rule_test:
      - {alertname: ModalitySilent, eval_time: 7d3h, exp_alerts: []}
      - alertname: ModalitySilent
        eval_time: 7d4h30m
        exp_alerts:
          - exp_labels: {severity: warning, peer: CT}
            exp_annotations: {summary: "CT has sent no instance for 4 hours, although it was sending at this time last week."}
      - {alertname: ModalitySilentForDays, eval_time: 3d, exp_alerts: []}
      - alertname: ModalitySilentForDays
        eval_time: 5d
        exp_alerts:
          - exp_labels: {severity: warning, peer: XA}
            exp_annotations: {summary: "XA has sent no instance for 4 days."}

  - name: a disk that is steady at 70%, and then fills
    interval: 5m
    input_series:
      - series: dimsehub_disk_used_ratio
        values: 0.7x36 0.7+0.004x65 0.96x9
      - series: dimsehub_disk_free_bytes
        values: 3000x36 3000-40x65 400x9
    alert_rule_test:
      - {alertname: DiskFilling, eval_time: 3h, exp_alerts: []}
      - alertname: DiskFilling
        eval_time: 7h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "At the rate of the last day, the disk of the blob store will be full within 4 days."}
      - {alertname: DiskAlmostFull, eval_time: 7h, exp_alerts: []}
      - alertname: DiskAlmostFull
        eval_time: 9h
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The disk of the blob store is 96% full."}
