# The targets are the services of ../compose.yaml.
global:
  scrape_interval: 5s
  evaluation_interval: 30s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: pannier
    static_configs:
      - targets: ["pannier:9128"]

  - job_name: pannier-origin
    metrics_path: /.well-known/cache-hints/metrics
    static_configs:
      - targets: ["backend:8080"]
