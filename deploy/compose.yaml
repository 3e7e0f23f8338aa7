# GRAFANA_PASSWORD=... docker compose -f deploy/compose.yaml up -d
#
# The containers share the host's network, as on Linux, and listen on its loopback alone. That spares the
# feed a proxy, and lets `allow` see the scanner's own address. rtcorr.toml opens the ports that you need.
name: rtcorr

x-hardened: &hardened
  network_mode: host
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-rtcorr: &rtcorr
  <<: *hardened
  build: { context: .., dockerfile: deploy/Dockerfile }
  init: true
  volumes:
    - data:/var/lib/rtcorr
    - cache:/var/cache/rtcorr
    - .:/etc/rtcorr:ro

services:
  serve:
    <<: *rtcorr
    command: [serve, --config, /etc/rtcorr/rtcorr.toml]
    stop_grace_period: 2m
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9012/readyz')"]
      start_period: 3m

  refine:
    <<: *rtcorr
    command: [refine, --config, /etc/rtcorr/rtcorr.toml, --follow, /var/lib/rtcorr]
    # A process's own low priority counts only within its container.
    cpu_shares: 2

  monitor:
    <<: *rtcorr
    command: [monitor, --config, /etc/rtcorr/rtcorr.toml]
    cpu_shares: 100
    volumes:
      - cache:/var/cache/rtcorr
      - .:/etc/rtcorr:ro

  prometheus:
    <<: *hardened
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *hardened
    image: grafana/grafana:12.1.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for Grafana's admin}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - grafana:/var/lib/grafana

volumes:
  data:
  cache:
  prometheus:
  grafana:
