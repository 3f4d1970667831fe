# A proxy, three nodes with NDS, and Prometheus. docs/docker.md has the details.
#
#   docker compose up
#   docker compose --profile load up    # with a load generator

x-ringkeep: &ringkeep
  build:
    context: .
    args:
      BUILDER_IMAGE: ${RINGKEEP_BUILDER_IMAGE:-rust:1.95-bookworm}
      RUNTIME_IMAGE: ${RINGKEEP_RUNTIME_IMAGE:-debian:bookworm-slim}
      CARGO_PROFILE: ${RINGKEEP_CARGO_PROFILE:-release}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  # Longer than shutdown-timeout, so that a node can flush.
  stop_grace_period: 30s

# Over the copies in the image, so that an edit needs only a restart.
x-config: &config ./config/docker:/etc/ringkeep:ro

services:
  node1:
    <<: *ringkeep
    volumes: ["node1:/data", *config]
  node2:
    <<: *ringkeep
    volumes: ["node2:/data", *config]
  node3:
    <<: *ringkeep
    volumes: ["node3:/data", *config]

  proxy:
    <<: *ringkeep
    command: [/etc/ringkeep/proxy.conf]
    volumes: ["proxy:/data", *config]
    ports:
      - 127.0.0.1:${RINGKEEP_PORT:-6379}:6379
      - 127.0.0.1:${RINGKEEP_METRICS_PORT:-9121}:9121
    depends_on:
      node1: {condition: service_healthy}
      node2: {condition: service_healthy}
      node3: {condition: service_healthy}

  prometheus:
    image: ${RINGKEEP_PROMETHEUS_IMAGE:-prom/prometheus:v2.53.0}
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
    volumes:
      - ./config/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - 127.0.0.1:${RINGKEEP_PROMETHEUS_PORT:-9090}:9090
    restart: unless-stopped

  load:
    profiles: [load]
    image: ${RINGKEEP_LOAD_IMAGE:-redis:7.0.15}
    command: redis-benchmark -h proxy -l -q -t set,get,incr -r 100000 -d 64 -P 16
    # It ends at the first error, as when a node is stopped.
    restart: unless-stopped
    init: true
    depends_on:
      proxy: {condition: service_healthy}

volumes:
  node1:
  node2:
  node3:
  proxy:
  prometheus:
