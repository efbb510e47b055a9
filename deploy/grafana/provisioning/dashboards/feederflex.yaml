apiVersion: 1
providers:
  - name: Feederflex
    folder: Feederflex
    type: file
    options:
      path: /etc/grafana/dashboards
