apiVersion: 1

datasources:
  - name: Prometheus
    uid: ecnam-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    isDefault: true
    jsonData:
      timeInterval: 10s # The scrape interval. The dashboards average over four of them.
