global:
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: ringkeep-proxy
    static_configs:
      - targets: ["proxy-a:9121", "proxy-b:9121"]
  - job_name: ringkeep-node
    static_configs:
      - targets: ["node1a:9121", "node1b:9121", "node2a:9121", "node2b:9121", "node3a:9121", "node3b:9121"]
