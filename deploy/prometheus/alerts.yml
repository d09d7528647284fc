# docs/guides/monitoring.md says what to do about each. Test with: promtool test rules *_test.yml
#
# Replicas each report a shared figure (a backlog, a queue) in full, so those take max, not sum.
groups:
  - name: dimsehub processes
    rules:
      - alert: HubMissing
        expr: absent(up{job="dimsehub"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus finds no process of the hub.

      # Discovery forgets a container that has stopped, so `up == 0` alone would miss it.
      - alert: ServiceDown
        expr: |
          group by (component) (last_over_time(up{job="dimsehub"}[1d]))
          unless group by (component) (up{job="dimsehub"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica of {{ or $labels.component "the hub" }} answers.

      - alert: ProcessNotReady
        expr: max by (instance) (dimsehub_ready == 0 or up{job="dimsehub"} == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready."

      - alert: DependencyDown
        expr: max by (check) (dimsehub_check_ok) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The check of the {{ $labels.check }} fails in every process that makes it.

  - name: dimsehub devices
    rules:
      # Nights and weekends are silent anyway, so it is compared with the same hours a week ago.
      - alert: ModalitySilent
        expr: |
          time() - max by (peer) (dimsehub_peer_last_store_timestamp_seconds) > 2 * 3600
          and
          time() - 7 * 86400
            - max by (peer) (dimsehub_peer_last_store_timestamp_seconds offset 1w) < 2 * 3600
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} has stored nothing for 4 hours, unlike a week ago."

      - alert: ModalitySilentForDays
        expr: time() - max by (peer) (dimsehub_peer_last_store_timestamp_seconds) > 4 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} has stored nothing for 4 days."

      - alert: RequestsRefused
        expr: |
          sum by (peer, dicom_service) (increase(dimsehub_incoming_requests_total{
            outcome="failure", dicom_service=~"storage|worklist|mpps|commitment"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The hub has refused {{ $labels.dicom_service }} requests of {{ $labels.peer }}.

      # Strangers are turned away all day on some networks, and that is as it should be.
      - alert: AssociationsRejected
        expr: |
          sum by (peer, result) (increase(dimsehub_incoming_associations_total{
            result=~"calling_ae|called_ae", peer!="(unknown)"}[15m])) > 0
          or
          sum by (peer, result) (increase(dimsehub_incoming_associations_total{result="local_limit"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The hub has rejected {{ $labels.peer }} ({{ $labels.result }}).

      - alert: StoresSlow
        expr: |
          histogram_quantile(0.9, sum by (le) (
            rate(dimsehub_incoming_request_seconds_bucket{operation="C-STORE"}[10m]))) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One store in ten takes more than 5 seconds.

  - name: dimsehub peers
    rules:
      # A queue is named after its peer, so queues cover printers, a RIS and webhooks too.
      # A commitment's checks wait for storage, not for the peer.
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
          summary: The hub cannot get through to {{ $labels.peer }}.

      - alert: PeerFailing
        expr: |
          sum by (peer) (increase(dimsehub_outgoing_requests_total{outcome=~"failure|aborted"}[15m]))
          / sum by (peer) (increase(dimsehub_outgoing_requests_total[15m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} fails more than a tenth of the hub's requests."

      - alert: CommitmentFailed
        expr: sum by (role, peer) (increase(dimsehub_commitment_failures_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: A commitment {{ if eq $labels.role "scp" }}for{{ else }}by{{ end }} {{ $labels.peer }} has failed.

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
          summary: "{{ $labels.group }} is falling further behind."

      - alert: ConsumerStuck
        expr: max by (group) (dimsehub_consumer_oldest_event_seconds) > 300
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: An event has waited more than 10 minutes for {{ $labels.group }}.

      - alert: DeadLetters
        expr: max(dimsehub_dead_letters_waiting) > 0
        labels: {severity: warning}
        annotations:
          summary: "Events wait among the dead letters: {{ $value }}."

      - alert: JobsFailed
        expr: max by (service, queue) (dimsehub_jobs_failed) > 0
        labels: {severity: warning}
        annotations:
          summary: "Jobs have failed in the queue {{ $labels.queue }}: {{ $value }}."

      - alert: QueueStalled
        expr: |
          max by (service, queue) (dimsehub_jobs_oldest_seconds) > 4 * 3600
          unless max by (service, queue) (dimsehub_queue_paused) == 1
        labels: {severity: warning}
        annotations:
          summary: A job has been in the queue {{ $labels.queue }} for 4 hours.

      - alert: AuditEntriesLost
        expr: sum(delta(dimsehub_audit_entries_lost[1h]) > 0)
        labels: {severity: warning}
        annotations:
          summary: Entries for the audit trail were dropped.

  - name: dimsehub upkeep
    rules:
      - alert: DiskFilling
        expr: |
          max(dimsehub_disk_used_ratio) > 0.5
          and predict_linear((min(dimsehub_disk_free_bytes))[1d:10m], 4 * 86400) < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: At the last day's rate, the disk for blobs is full within 4 days.

      - alert: DiskAlmostFull
        expr: max(dimsehub_disk_used_ratio) > 0.95
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The disk for blobs is {{ $value | humanizePercentage }} full.

      - alert: CertificateExpiring
        expr: min by (kind, name) (dimsehub_certificate_expiry_timestamp_seconds) - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: A certificate ({{ $labels.kind }}{{ with $labels.name }}, {{ . }}{{ end }}) has less than 30 days left.

      - alert: CertificateAboutToExpire
        expr: min by (kind, name) (dimsehub_certificate_expiry_timestamp_seconds) - time() < 3 * 86400
        labels: {severity: critical}
        annotations:
          summary: A certificate ({{ $labels.kind }}{{ with $labels.name }}, {{ . }}{{ end }}) has less than 3 days left.
