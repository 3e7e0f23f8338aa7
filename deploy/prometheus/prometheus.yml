global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: rtcorr
    static_configs:
      - targets: ["127.0.0.1:9012"]
  - job_name: rtcorr-refine
    static_configs:
      - targets: ["127.0.0.1:9013"]
