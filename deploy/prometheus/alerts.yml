# The hub's alert rules. docs/guides/monitoring.md says what to do about each alert.
# To test the rules, run: promtool test rules *_test.yml
#
# Every replica reports the full value of a shared metric, such as a backlog or a queue's length.
# The rules therefore combine those metrics with max, and not with sum.
groups:
  - name: dimsehub processes
    rules:
      - alert: HubMissing
        expr: absent(up{job="dimsehub"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus finds no process of the hub.

      # DNS discovery drops a container that has stopped, so `up == 0` alone would miss it.
      - alert: ServiceDown
        expr: |
          group by (component) (last_over_time(up{job="dimsehub"}[1d]))
          unless group by (component) (up{job="dimsehub"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica of {{ or $labels.component "the hub" }} responds.

      - alert: ProcessNotReady
        expr: max by (instance) (dimsehub_ready == 0 or up{job="dimsehub"} == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The process {{ $labels.instance }} is not ready, or does not respond."

      - alert: DependencyDown
        expr: max by (check) (dimsehub_check_ok) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The readiness check '{{ $labels.check }}' fails in every process that runs it."

  - name: dimsehub devices
    rules:
      # Devices are normally idle at night and at weekends, so this compares with a week ago.
      - alert: ModalitySilent
        expr: |
          time() - max by (peer) (dimsehub_peer_last_store_timestamp_seconds) > 2 * 3600
          and
          time() - 7 * 86400
            - max by (peer) (dimsehub_peer_last_store_timestamp_seconds offset 1w) < 2 * 3600
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} has sent no instance for 4 hours, although it was sending at this time last week."

      - alert: ModalitySilentForDays
        expr: time() - max by (peer) (dimsehub_peer_last_store_timestamp_seconds) > 4 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} has sent no instance for 4 days."

      - alert: RequestsRefused
        expr: |
          sum by (peer, dicom_service) (increase(dimsehub_incoming_requests_total{
            outcome="failure", dicom_service=~"storage|worklist|mpps|commitment"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The hub has refused {{ $labels.dicom_service }} requests from {{ $labels.peer }}."

      # Unknown callers are ignored here, because some networks have them all day.
      - alert: AssociationsRejected
        expr: |
          sum by (peer, result) (increase(dimsehub_incoming_associations_total{
            result=~"calling_ae|called_ae", peer!="(unknown)"}[15m])) > 0
          or
          sum by (peer, result) (increase(dimsehub_incoming_associations_total{result="local_limit"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The hub has rejected an association from {{ $labels.peer }} (reason: {{ $labels.result }})."

      - alert: StoresSlow
        expr: |
          histogram_quantile(0.9, sum by (le) (
            rate(dimsehub_incoming_request_seconds_bucket{operation="C-STORE"}[10m]))) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One in ten C-STORE requests takes more than 5 seconds."

  - name: dimsehub peers
    rules:
      # Each queue is named after its destination, so this also covers printers, a RIS and webhooks.
      # The queues "checks for ..." are excluded. They wait for the storage service, not for a peer.
      - alert: PeerUnreachable
        expr: |
          sum by (peer) (increase(dimsehub_outgoing_associations_total{result!="accepted"}[10m])) > 2
          unless
          sum by (peer) (increase(dimsehub_outgoing_associations_total{result="accepted"}[10m])) > 0
          or
          max by (peer) (label_replace(
            dimsehub_queue_outages{queue!~"checks for .*"} > 2, "peer", "$1", "queue", "(.+)"))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The hub cannot reach {{ $labels.peer }}."

      - alert: PeerFailing
        expr: |
          sum by (peer) (increase(dimsehub_outgoing_requests_total{outcome=~"failure|aborted"}[15m]))
          / sum by (peer) (increase(dimsehub_outgoing_requests_total[15m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} refuses or aborts more than 10% of the hub's requests."

      - alert: CommitmentFailed
        expr: sum by (role, peer) (increase(dimsehub_commitment_failures_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: A storage commitment request that {{ if eq $labels.role "scp" }}the hub received from{{ else }}the hub sent to{{ end }} {{ $labels.peer }} has failed.

  - name: dimsehub pipeline
    rules:
      - alert: BacklogGrowing
        expr: |
          max by (group) (dimsehub_consumer_backlog_events) > 1000
          and
          deriv((max by (group) (dimsehub_consumer_backlog_events))[10m:1m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The event backlog of the consumer group {{ $labels.group }} is growing."

      - alert: ConsumerStuck
        expr: max by (group) (dimsehub_consumer_oldest_event_seconds) > 300
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Events are waiting too long for the consumer group {{ $labels.group }}."

      - alert: DeadLetters
        expr: max(dimsehub_dead_letters_waiting) > 0
        labels: {severity: warning}
        annotations:
          summary: "Some events could not be processed, and wait to be replayed. Dead letters: {{ $value }}."

      - alert: JobsFailed
        expr: max by (service, queue) (dimsehub_jobs_failed) > 0
        labels: {severity: warning}
        annotations:
          summary: "The queue {{ $labels.queue }} has failed jobs. Number of jobs: {{ $value }}."

      # A pull is one job that may rightly run for weeks.
      - alert: QueueStalled
        expr: |
          max by (service, queue) (dimsehub_jobs_oldest_seconds{queue!~"pulls from .*"}) > 4 * 3600
          unless max by (service, queue) (dimsehub_queue_paused) == 1
          unless on (queue) max_over_time(dimsehub_queue_off_schedule[4h]) == 1
        labels: {severity: warning}
        annotations:
          summary: "A job in the queue {{ $labels.queue }} has not finished after 4 hours."

      - alert: AuditEntriesLost
        expr: sum(delta(dimsehub_audit_entries_lost[1h]) > 0)
        labels: {severity: warning}
        annotations:
          summary: "Audit records were lost, because the event log was unavailable."

  - name: dimsehub upkeep
    rules:
      - alert: DiskFilling
        expr: |
          max(dimsehub_disk_used_ratio) > 0.5
          and predict_linear((min(dimsehub_disk_free_bytes))[1d:10m], 4 * 86400) < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "At the rate of the last day, the disk of the blob store will be full within 4 days."

      - alert: DiskAlmostFull
        expr: max(dimsehub_disk_used_ratio) > 0.95
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The disk of the blob store is {{ $value | humanizePercentage }} full."

      - alert: CertificateExpiring
        expr: min by (kind, name) (dimsehub_certificate_expiry_timestamp_seconds) - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: A certificate ({{ $labels.kind }}{{ with $labels.name }}, {{ . }}{{ end }}) expires in less than 30 days.

      - alert: CertificateAboutToExpire
        expr: min by (kind, name) (dimsehub_certificate_expiry_timestamp_seconds) - time() < 3 * 86400
        labels: {severity: critical}
        annotations:
          summary: A certificate ({{ $labels.kind }}{{ with $labels.name }}, {{ . }}{{ end }}) expires in less than 3 days.
