# Tests of the alert rules. Run them with: promtool test rules alerts_test.yml
# Each alert is tested firing and not firing. The series that raise no alert are borderline cases.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: discovery loses every process
    interval: 1m
    input_series:
      - series: up{job="dimsehub", component="gateway", instance="a"}
        values: 1x10 stale
    alert_rule_test:
      - {alertname: HubMissing, eval_time: 12m, exp_alerts: []}
      - alertname: HubMissing
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical, job: dimsehub}
            exp_annotations: {summary: Prometheus finds no process of the hub.}

  - name: a service vanishes, one stops answering, and one loses only a replica
    interval: 1m
    input_series:
      - series: up{job="dimsehub", component="print", instance="a"}
        values: 1x5 stale
      - series: up{job="dimsehub", component="media", instance="b"}
        values: 1x5 0x20
      - series: up{job="dimsehub", component="gateway", instance="c"}
        values: 1x5 stale
      - series: up{job="dimsehub", component="gateway", instance="d"}
        values: 1x25
    alert_rule_test:
      - {alertname: ServiceDown, eval_time: 7m, exp_alerts: []}
      - alertname: ServiceDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, component: print}
            exp_annotations: {summary: No replica of print responds.}
          - exp_labels: {severity: critical, component: media}
            exp_annotations: {summary: No replica of media responds.}

  - name: an embedded hub has no component
    interval: 1m
    input_series:
      - series: up{job="dimsehub", instance="a"}
        values: 1x5 0x9
    alert_rule_test:
      - alertname: ServiceDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No replica of the hub responds.}

  - name: a process that stays unready or mute, and one that only starts
    interval: 1m
    input_series:
      - series: dimsehub_ready{instance="a"}
        values: 0x10
      - series: dimsehub_ready{instance="b"}
        values: 0 0 1x8
      - series: up{job="dimsehub", component="print", instance="c"}
        values: 0x10
    alert_rule_test:
      - {alertname: ProcessNotReady, eval_time: 4m, exp_alerts: []}
      - alertname: ProcessNotReady
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The process a is not ready, or does not respond."}
          - exp_labels: {severity: warning, instance: c}
            exp_annotations: {summary: "The process c is not ready, or does not respond."}

  - name: the log fails everywhere, the blobs on one machine
    interval: 1m
    input_series:
      - series: dimsehub_check_ok{check="log", instance="a"}
        values: 1 0x9
      - series: dimsehub_check_ok{check="log", instance="b"}
        values: 1 0x9
      - series: dimsehub_check_ok{check="blobs", instance="a"}
        values: 0x10
      - series: dimsehub_check_ok{check="blobs", instance="b"}
        values: 1x10
    alert_rule_test:
      - {alertname: DependencyDown, eval_time: 2m, exp_alerts: []}
      - alertname: DependencyDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, check: log}
            exp_annotations: {summary: "The readiness check 'log' fails in every process that runs it."}

  - name: one refused store counts, a bad query does not
    interval: 1m
    input_series:
      - series: dimsehub_incoming_requests_total{dicom_service="storage", peer="CT", outcome="failure"}
        values: 0x5 1x30
      - series: dimsehub_incoming_requests_total{dicom_service="storage", peer="MR", outcome="success"}
        values: 0+9x35
      - series: dimsehub_incoming_requests_total{dicom_service="query", peer="VIEWER", outcome="failure"}
        values: 0+1x35
    alert_rule_test:
      - {alertname: RequestsRefused, eval_time: 5m, exp_alerts: []}
      - alertname: RequestsRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, peer: CT, dicom_service: storage}
            exp_annotations: {summary: "The hub has refused storage requests from CT."}
      - {alertname: RequestsRefused, eval_time: 25m, exp_alerts: []}

  - name: a known peer is rejected, and the hub is full; strangers do not count
    interval: 1m
    input_series:
      - series: dimsehub_incoming_associations_total{peer="CT", result="called_ae"}
        values: 0x5 1x9
      - series: dimsehub_incoming_associations_total{peer="MR", result="local_limit"}
        values: 0x5 1x9
      - series: dimsehub_incoming_associations_total{peer="(unknown)", result="calling_ae"}
        values: 0+5x15
      - series: dimsehub_incoming_associations_total{peer="CT", result="accepted"}
        values: 0+5x15
    alert_rule_test:
      - {alertname: AssociationsRejected, eval_time: 5m, exp_alerts: []}
      - alertname: AssociationsRejected
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, peer: CT, result: called_ae}
            exp_annotations: {summary: "The hub has rejected an association from CT (reason: called_ae)."}
          - exp_labels: {severity: warning, peer: MR, result: local_limit}
            exp_annotations: {summary: "The hub has rejected an association from MR (reason: local_limit)."}

  - name: stores turn slow; retrieves always are
    interval: 1m
    input_series:
      - series: dimsehub_incoming_request_seconds_bucket{operation="C-STORE", le="5.0"}
        values: 0+10x30 305+5x30
      - series: dimsehub_incoming_request_seconds_bucket{operation="C-STORE", le="30.0"}
        values: 0+10x61
      - series: dimsehub_incoming_request_seconds_bucket{operation="C-STORE", le="+Inf"}
        values: 0+10x61
      - series: dimsehub_incoming_request_seconds_bucket{operation="C-MOVE", le="5.0"}
        values: 0x61
      - series: dimsehub_incoming_request_seconds_bucket{operation="C-MOVE", le="30.0"}
        values: 0+10x61
      - series: dimsehub_incoming_request_seconds_bucket{operation="C-MOVE", le="+Inf"}
        values: 0+10x61
    alert_rule_test:
      - {alertname: StoresSlow, eval_time: 30m, exp_alerts: []}
      - alertname: StoresSlow
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "One in ten C-STORE requests takes more than 5 seconds."}

  - name: PACS and a printer are away, BUSY gets through at times, and VIEWER was missed once
    interval: 1m
    input_series:
      - series: dimsehub_outgoing_associations_total{peer="PACS", result="unreachable"}
        values: 0+1x20
      - series: dimsehub_outgoing_associations_total{peer="PACS", result="accepted"}
        values: 7x20
      - series: dimsehub_outgoing_associations_total{peer="BUSY", result="rejected"}
        values: 0+1x20
      - series: dimsehub_outgoing_associations_total{peer="BUSY", result="accepted"}
        values: 0+1x20
      - series: dimsehub_outgoing_associations_total{peer="VIEWER", result="unreachable"}
        values: 0x4 1x15
      - series: dimsehub_queue_outages{service="commitment", queue="checks for CT"}
        values: 0+1x20
      - series: dimsehub_queue_outages{service="print", queue="DRYSTAR"}
        values: 0+1x20
      - series: dimsehub_queue_outages{service="storage", queue="PACS"}
        values: 0+1x20
    alert_rule_test:
      - {alertname: PeerUnreachable, eval_time: 5m, exp_alerts: []}
      - alertname: PeerUnreachable
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, peer: PACS}
            exp_annotations: {summary: "The hub cannot reach PACS."}
          - exp_labels: {severity: warning, peer: DRYSTAR}
            exp_annotations: {summary: "The hub cannot reach DRYSTAR."}

  - name: PACS fails a third, VNA a hundredth
    interval: 1m
    input_series:
      - series: dimsehub_outgoing_requests_total{peer="PACS", outcome="failure"}
        values: 0+5x20
      - series: dimsehub_outgoing_requests_total{peer="PACS", outcome="success"}
        values: 0+10x20
      - series: dimsehub_outgoing_requests_total{peer="VNA", outcome="aborted"}
        values: 0+1x20
      - series: dimsehub_outgoing_requests_total{peer="VNA", outcome="success"}
        values: 0+99x20
      - series: dimsehub_outgoing_requests_total{peer="IDLE", outcome="failure"}
        values: 0x20
    alert_rule_test:
      - {alertname: PeerFailing, eval_time: 4m, exp_alerts: []}
      - alertname: PeerFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, peer: PACS}
            exp_annotations: {summary: "PACS refuses or aborts more than 10% of the hub's requests."}

  - name: a commitment fails in each role
    interval: 1m
    input_series:
      - series: dimsehub_commitment_failures_total{role="scp", peer="CT"}
        values: 0x5 1x70
      - series: dimsehub_commitment_failures_total{role="scu", peer="PACS"}
        values: 0x5 1x70
      - series: dimsehub_commitment_failures_total{role="scp", peer="MR"}
        values: 3x76
    alert_rule_test:
      - {alertname: CommitmentFailed, eval_time: 5m, exp_alerts: []}
      - alertname: CommitmentFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, role: scp, peer: CT}
            exp_annotations: {summary: A storage commitment request that the hub received from CT has failed.}
          - exp_labels: {severity: critical, role: scu, peer: PACS}
            exp_annotations: {summary: A storage commitment request that the hub sent to PACS has failed.}
      - {alertname: CommitmentFailed, eval_time: 70m, exp_alerts: []}

  - name: one backlog grows, one drains, and a small one is reported by two replicas
    interval: 1m
    input_series:
      - series: dimsehub_consumer_backlog_events{group="storage.index", instance="a"}
        values: 0+500x30
      - series: dimsehub_consumer_backlog_events{group="storage.route", instance="a"}
        values: 90000-500x30
      - series: dimsehub_consumer_backlog_events{group="small", instance="a"}
        values: 600+10x30
      - series: dimsehub_consumer_backlog_events{group="small", instance="b"}
        values: 600+10x30
    alert_rule_test:
      - {alertname: BacklogGrowing, eval_time: 15m, exp_alerts: []}
      - alertname: BacklogGrowing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, group: storage.index}
            exp_annotations: {summary: "The event backlog of the consumer group storage.index is growing."}

  - name: one consumer stands still, one catches up
    interval: 1m
    input_series:
      - series: dimsehub_consumer_oldest_event_seconds{group="storage.index"}
        values: 0+60x15
      - series: dimsehub_consumer_oldest_event_seconds{group="storage.route"}
        values: 0+60x7 0x8
    alert_rule_test:
      - {alertname: ConsumerStuck, eval_time: 9m, exp_alerts: []}
      - alertname: ConsumerStuck
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, group: storage.index}
            exp_annotations: {summary: "Events are waiting too long for the consumer group storage.index."}

  - name: dead letters, until they are replayed
    interval: 1m
    input_series:
      - series: dimsehub_dead_letters_waiting{instance="a"}
        values: 0 2 2 0
      - series: dimsehub_dead_letters_waiting{instance="b"}
        values: 0 2 2 0
    alert_rule_test:
      - alertname: DeadLetters
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Some events could not be processed, and wait to be replayed. Dead letters: 2."}
      - {alertname: DeadLetters, eval_time: 3m, exp_alerts: []}

  - name: failed jobs, until they are retried
    interval: 1m
    input_series:
      - series: dimsehub_jobs_failed{service="storage", queue="PACS"}
        values: 0 3 3 0
    alert_rule_test:
      - alertname: JobsFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, service: storage, queue: PACS}
            exp_annotations: {summary: "The queue PACS has failed jobs. Number of jobs: 3."}
      - {alertname: JobsFailed, eval_time: 3m, exp_alerts: []}

  - name: a queue stalls; one that is paused, or that waited for its hours, is meant to
    interval: 1m
    input_series:
      - series: dimsehub_jobs_oldest_seconds{service="storage", queue="PACS"}
        values: 14300+60x5
      - series: dimsehub_queue_paused{service="storage", queue="PACS"}
        values: 0x5
      - series: dimsehub_jobs_oldest_seconds{service="storage", queue="VNA"}
        values: 14300+60x5
      - series: dimsehub_queue_paused{service="storage", queue="VNA"}
        values: 1x5
      - series: dimsehub_jobs_oldest_seconds{service="storage", queue="NIGHT"}
        values: 14300+60x5
      - series: dimsehub_queue_off_schedule{queue="NIGHT"}
        values: 1 0x4
    alert_rule_test:
      - {alertname: QueueStalled, eval_time: 1m, exp_alerts: []}
      - alertname: QueueStalled
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, service: storage, queue: PACS}
            exp_annotations: {summary: "A job in the queue PACS has not finished after 4 hours."}

  - name: audit entries are dropped; a restart is no loss
    interval: 1m
    input_series:
      - series: dimsehub_audit_entries_lost{instance="a"}
        values: 0x5 40x5
      - series: dimsehub_audit_entries_lost{instance="b"}
        values: 99 0x10
    alert_rule_test:
      - {alertname: AuditEntriesLost, eval_time: 5m, exp_alerts: []}
      - alertname: AuditEntriesLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Audit records were lost, because the event log was unavailable."}

  - name: our certificate reaches 30 days, and a peer's 3, after two minutes
    interval: 1m
    input_series:
      - series: dimsehub_certificate_expiry_timestamp_seconds{kind="own"}
        values: 2592120x5
      - series: dimsehub_certificate_expiry_timestamp_seconds{kind="peer", name="CT"}
        values: 259320x5
      - series: dimsehub_certificate_expiry_timestamp_seconds{kind="authority"}
        values: 31536000x5
    alert_rule_test:
      - {alertname: CertificateAboutToExpire, eval_time: 1m, exp_alerts: []}
      - alertname: CertificateAboutToExpire
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, kind: peer, name: CT}
            exp_annotations: {summary: "A certificate (peer, CT) expires in less than 3 days."}
      - alertname: CertificateExpiring
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, kind: peer, name: CT}
            exp_annotations: {summary: "A certificate (peer, CT) expires in less than 30 days."}
          - exp_labels: {severity: warning, kind: own}
            exp_annotations: {summary: A certificate (own) expires in less than 30 days.}

  - name: a fresh certificate
    interval: 1m
    input_series:
      - series: dimsehub_certificate_expiry_timestamp_seconds{kind="own"}
        values: 2592120x5
    alert_rule_test:
      - {alertname: CertificateExpiring, eval_time: 1m, exp_alerts: []}
