apiVersion: 1
providers:
  - name: rtcorr
    type: file
    options: { path: /etc/grafana/provisioning/dashboards }
