# The Prometheus configuration for compose.yaml. Docker's DNS resolves each service's name to the
# addresses of all its replicas.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - /etc/prometheus/alerts.yml

scrape_configs:
  - job_name: dimsehub
    dns_sd_configs:
      - names: [gateway, dicomweb, storage, commitment, worklist, print, media, console]
        type: A
        port: 8080
        refresh_interval: 10s
    relabel_configs:
      - source_labels: [__meta_dns_name]
        target_label: component
