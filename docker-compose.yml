# A proxy, three nodes with NDS, and Prometheus. docs/docker.md has the details.
#
#   docker compose up
#   docker compose --profile load up    # with a load generator
#   docker compose --profile ha up proxy-a proxy-b    # a second cluster, with failover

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

x-prometheus: &prometheus
  image: ${RINGKEEP_PROMETHEUS_IMAGE:-prom/prometheus:v2.53.0}
  restart: unless-stopped

x-ha-node: &ha-node
  <<: *ringkeep
  profiles: [ha]
  entrypoint: [/bin/sh, /etc/ringkeep/ha/node.sh]

x-sentinel: &sentinel
  profiles: [ha]
  image: ${RINGKEEP_SENTINEL_IMAGE:-redis:7.0.15}
  entrypoint: [/bin/sh, /etc/ringkeep/ha/sentinel.sh]
  command:
    - ${RINGKEEP_HA_NET:-10.213.7}.11
    - ${RINGKEEP_HA_NET:-10.213.7}.21
    - ${RINGKEEP_HA_NET:-10.213.7}.31
  restart: unless-stopped
  # A Sentinel looks for replicas when it starts, and then only every 10 seconds.
  depends_on:
    node1a: &healthy {condition: service_healthy}
    node1b: *healthy
    node2a: *healthy
    node2b: *healthy
    node3a: *healthy
    node3b: *healthy

x-ha-proxy: &ha-proxy
  <<: *ringkeep
  profiles: [ha]
  command: >-
    /etc/ringkeep/ha/proxy.conf
    --array-sentinel ${RINGKEEP_HA_NET:-10.213.7}.2 ${RINGKEEP_HA_NET:-10.213.7}.3 ${RINGKEEP_HA_NET:-10.213.7}.4
    --array-etcd ${RINGKEEP_HA_NET:-10.213.7}.130
  networks: [ha, ring]
  depends_on: [sentinel1, sentinel2, sentinel3, etcd]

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
    <<: *prometheus
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
    volumes:
      - ./config/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - 127.0.0.1:${RINGKEEP_PROMETHEUS_PORT:-9090}:9090

  load:
    profiles: [load]
    image: ${RINGKEEP_LOAD_IMAGE:-redis:7.0.15}
    command: redis-benchmark -h proxy -l -q -t set,get,incr -r 100000 -d 64 -P 16
    # It ends at the first error, as when a node is stopped.
    restart: unless-stopped
    init: true
    depends_on:
      proxy: {condition: service_healthy}

  # The profile "ha": two proxies, three nodes with a replica each, three Sentinels and etcd.
  node1a:
    <<: *ha-node
    volumes: ["node1a:/data", *config]
    networks: {ha: {ipv4_address: "${RINGKEEP_HA_NET:-10.213.7}.11"}}
  node1b:
    <<: *ha-node
    command: ["${RINGKEEP_HA_NET:-10.213.7}.11"]
    volumes: ["node1b:/data", *config]
    networks: {ha: {ipv4_address: "${RINGKEEP_HA_NET:-10.213.7}.12"}}
  node2a:
    <<: *ha-node
    volumes: ["node2a:/data", *config]
    networks: {ha: {ipv4_address: "${RINGKEEP_HA_NET:-10.213.7}.21"}}
  node2b:
    <<: *ha-node
    command: ["${RINGKEEP_HA_NET:-10.213.7}.21"]
    volumes: ["node2b:/data", *config]
    networks: {ha: {ipv4_address: "${RINGKEEP_HA_NET:-10.213.7}.22"}}
  node3a:
    <<: *ha-node
    volumes: ["node3a:/data", *config]
    networks: {ha: {ipv4_address: "${RINGKEEP_HA_NET:-10.213.7}.31"}}
  node3b:
    <<: *ha-node
    command: ["${RINGKEEP_HA_NET:-10.213.7}.31"]
    volumes: ["node3b:/data", *config]
    networks: {ha: {ipv4_address: "${RINGKEEP_HA_NET:-10.213.7}.32"}}

  sentinel1:
    <<: *sentinel
    volumes: ["sentinel1:/data", *config]
    networks: {ha: {ipv4_address: "${RINGKEEP_HA_NET:-10.213.7}.2"}}
  sentinel2:
    <<: *sentinel
    volumes: ["sentinel2:/data", *config]
    networks: {ha: {ipv4_address: "${RINGKEEP_HA_NET:-10.213.7}.3"}}
  sentinel3:
    <<: *sentinel
    volumes: ["sentinel3:/data", *config]
    networks: {ha: {ipv4_address: "${RINGKEEP_HA_NET:-10.213.7}.4"}}

  etcd:
    profiles: [ha]
    image: ${RINGKEEP_ETCD_IMAGE:-rancher/mirrored-coreos-etcd:v3.5.16}
    command:
      - etcd
      - --data-dir=/data
      - --listen-client-urls=http://0.0.0.0:2379
      - --advertise-client-urls=http://${RINGKEEP_HA_NET:-10.213.7}.130:2379
      - --auto-compaction-retention=1h
    volumes: ["etcd:/data"]
    networks: {ring: {ipv4_address: "${RINGKEEP_HA_NET:-10.213.7}.130"}}
    restart: unless-stopped

  proxy-a:
    <<: *ha-proxy
    volumes: ["proxy-a:/data", *config]
    ports: ["127.0.0.1:${RINGKEEP_A_PORT:-6380}:6379"]
  proxy-b:
    <<: *ha-proxy
    volumes: ["proxy-b:/data", *config]
    ports: ["127.0.0.1:${RINGKEEP_B_PORT:-6381}:6379"]

  prometheus-ha:
    <<: *prometheus
    profiles: [ha]
    command: [--config.file=/etc/prometheus/ha.yml, --storage.tsdb.path=/prometheus]
    volumes: ["./config/prometheus:/etc/prometheus:ro", "prometheus-ha:/prometheus"]
    ports: ["127.0.0.1:${RINGKEEP_HA_PROMETHEUS_PORT:-9091}:9090"]
    networks: [ha]
    depends_on: [proxy-a, proxy-b]

# The addresses are fixed, because the name of a stopped container is gone, and Sentinel stalls on looking it up.
networks:
  ha:
    ipam:
      config:
        - subnet: ${RINGKEEP_HA_NET:-10.213.7}.0/25
          ip_range: ${RINGKEEP_HA_NET:-10.213.7}.64/26
  ring:
    ipam:
      config:
        - subnet: ${RINGKEEP_HA_NET:-10.213.7}.128/25
          ip_range: ${RINGKEEP_HA_NET:-10.213.7}.192/26

volumes:
  node1:
  node2:
  node3:
  proxy:
  prometheus:
  node1a:
  node1b:
  node2a:
  node2b:
  node3a:
  node3b:
  sentinel1:
  sentinel2:
  sentinel3:
  etcd:
  proxy-a:
  proxy-b:
  prometheus-ha:
