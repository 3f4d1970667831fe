global:
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: ringkeep-proxy
    static_configs:
      - targets: ["proxy:9121"]
  - job_name: ringkeep-node
    static_configs:
      - targets: ["node1:9121", "node2:9121", "node3:9121"]
