apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    editable: false
    jsonData:
      # This is the scrape interval. Grafana calculates $__rate_interval from it.
      timeInterval: 15s
