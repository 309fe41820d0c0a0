apiVersion: 1
providers:
  - name: pannier
    type: file
    options:
      path: /etc/grafana/dashboards
