global:
  evaluation_interval: 10s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: ecnam # The alerts go by this name.
    scrape_interval: 10s
    static_configs:
      - targets: ["127.0.0.1:8080"] # Each server's http.listen. /metrics needs no key.
