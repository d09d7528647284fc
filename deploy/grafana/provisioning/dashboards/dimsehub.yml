apiVersion: 1
providers:
  - name: dimsehub
    folder: dimsehub
    type: file
    allowUiUpdates: false
    options:
      path: /var/lib/grafana/dashboards
