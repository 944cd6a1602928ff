# A trial federation on one machine, over three synthetic hospitals, one of them behind the relay:
#   docker compose -f deploy/compose.yaml up --build --detach
#   docker compose -f deploy/compose.yaml run --rm cli train heart --epsilon 1
# Grafana is then at http://localhost:3000.
name: fedspn

x-hardened: &hardened
  image: fedspn:local
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  # Docker passes its own proxy to containers, and it must not divert the links between them.
  environment: &direct {no_proxy: "*", NO_PROXY: "*"}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    prepare: {condition: service_completed_successfully}

x-service: &service
  <<: *hardened
  restart: unless-stopped
  stop_grace_period: 35s
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9400/readyz')"]
    interval: 10s
    start_period: 60s

x-party: &party
  <<: *service
  command: [serve, party, --config, /site/service.yaml]

services:
  prepare:
    image: fedspn:local
    build: {context: .., dockerfile: deploy/Dockerfile}
    user: "0"
    entrypoint: [sh, -c, "sh /prepare.sh /sites && chown -R 10001:10001 /sites/*"]
    volumes:
      - ./compose/prepare.sh:/prepare.sh:ro
      - north:/sites/north
      - river:/sites/river
      - summit:/sites/summit
      - coordinator:/sites/coordinator
      - gateway:/sites/gateway
      - relay:/sites/relay
      - operator:/sites/operator
  north: {<<: *party, volumes: ["north:/site"]}
  river: {<<: *party, volumes: ["river:/site"]}
  summit: {<<: *party, volumes: ["summit:/site"]}
  coordinator:
    <<: *service
    command: [serve, coordinator, --config, /site/service.yaml]
    volumes: ["coordinator:/site"]
  gateway:
    <<: *service
    command: [serve, gateway, --config, /site/service.yaml]
    volumes: ["gateway:/site:ro"]
  relay:
    <<: *service
    command: [serve, relay, --config, /site/service.yaml]
    volumes: ["relay:/site:ro"]
  cli:
    <<: *hardened
    profiles: [cli]
    environment: {<<: *direct, FEDSPN_PROFILE: /site/profile.yaml}
    volumes: ["operator:/site:ro"]
  prometheus:
    image: prom/prometheus:v3.5.0
    environment: *direct
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]
  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment: {<<: *direct, GF_AUTH_ANONYMOUS_ENABLED: "true"}
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/fedspn.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/fedspn.yaml:ro
      - ./grafana/dashboards:/dashboards:ro

volumes: {north: {}, river: {}, summit: {}, coordinator: {}, gateway: {}, relay: {}, operator: {}}
