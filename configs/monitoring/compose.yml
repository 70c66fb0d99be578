# The gateway, Prometheus and Grafana on one roof. Needs /etc/raptor-gw/roof.toml and the key, owned by root.
# Grafana is at http://127.0.0.1:3000, and asks for a new password at the first login (admin, admin).
name: raptor-gw

# The gateway needs the host's interfaces. The other two listen on the host's loopback only.
x-service: &service
  network_mode: host
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  gateway:
    <<: *service
    build: ../..
    cap_add: [NET_ADMIN]
    devices: [/dev/net/tun]
    ulimits: {rtprio: 1}
    read_only: true
    tmpfs: [/run]
    volumes:
      - /etc/raptor-gw:/etc/raptor-gw:ro
      - gateway:/var/lib/raptor-gw

  prometheus:
    <<: *service
    image: prom/prometheus:v2.53.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=400d
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:11.1.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/raptor-gw.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/raptor-gw.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/raptor-gw.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/raptor-gw.json:ro
      - grafana:/var/lib/grafana

volumes:
  gateway:
  prometheus:
  grafana:
