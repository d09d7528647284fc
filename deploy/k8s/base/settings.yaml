# Not generated with a hash in its name: a change of peers must reach running pods, not restart them.
apiVersion: v1
kind: ConfigMap
metadata:
  name: dimsehub
data:
  dimsehub.toml: |
    [blobs]
    folder = "/blobs"

    [kafka]
    servers = ["kafka:9092"]

    [redis]
    url = "redis://redis:6379/0"

    [services]
    storage = "http://dimsehub-storage:8080"
    commitment = "http://dimsehub-commitment:8080"
    worklist = "http://dimsehub-worklist:8080"
    print = "http://dimsehub-print:8080"
    console = "http://dimsehub-console:8080"

    # [hl7]
    # host = "0.0.0.0"
    # port = 2575
    # allow_from = ["192.0.2.9"]

    # [peers.PACS]
    # host = "pacs.example.org"
    # port = 104
