apiVersion: 1

providers:
  - name: ecnam
    folder: ecnam
    type: file
    options:
      path: /etc/grafana/dashboards/ecnam
