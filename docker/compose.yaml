# A backend, pannier in front of it, Prometheus and Grafana:
#
#     docker compose -f docker/compose.yaml up --build
#     curl -i http://localhost:3128/sidecar.md
#
# Grafana is at http://localhost:3000. Every port is published on loopback only.
name: pannier

x-pannier: &pannier
  build:
    context: ..
    dockerfile: docker/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Longer than the 25 s that requests under way are given; Docker's default is 10 s.
  stop_grace_period: 30s
  restart: unless-stopped

services:
  # Serves the directory in $SITE, with cache hints. Put your own backend in its place.
  backend:
    <<: *pannier
    command: [origin, --root, /site, --listen, "0.0.0.0:8080"]
    volumes:
      - ${SITE:-../docs}:/site:ro
      - counters:/data
    # The image's check asks a proxy's admin port.
    healthcheck:
      disable: true

  pannier:
    <<: *pannier
    environment:
      PANNIER_PROXY__BACKEND: http://backend:8080
      PANNIER_CACHE__CAPACITY: 1GiB
      PANNIER_LOG__FORMAT: json
      PANNIER_LOG__ACCESS: stdout
    mem_limit: 256m
    volumes:
      - cache:/data
    ports:
      - 127.0.0.1:3128:3128
      - 127.0.0.1:9128:9128
    depends_on: [backend]

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - metrics:/prometheus
    ports:
      - 127.0.0.1:9090:9090
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/pannier.json
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports:
      - 127.0.0.1:3000:3000
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  cache:
  counters:
  metrics:
