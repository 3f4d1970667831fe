groups:
  - name: ringkeep
    rules:
      - alert: RingkeepUnreachable
        expr: up{job=~"ringkeep.*"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: RingkeepNodeDown
        expr: ringkeep_array_node_up == 0
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "The keys of {{ $labels.node }} fail in the array {{ $labels.array }}."

      - alert: RingkeepNodeSlow
        expr: histogram_quantile(0.99, rate(ringkeep_array_node_latency_seconds_bucket[1m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the round trips to {{ $labels.node }} take more than 100 ms."

      - alert: RingkeepRehashFailing
        expr: ringkeep_array_rehash_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The rehash of {{ $labels.array }} cannot finish. INFO array has the cause."

      - alert: RingkeepRehashNotStarted
        expr: ringkeep_array_previous_nodes > 0 and ringkeep_array_rehash_in_progress == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The array {{ $labels.array }} has a previous ring. Run `ringkeep rehash`."

      - alert: RingkeepNoLease
        expr: ringkeep_array_lease == 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no lease from etcd, and refuses keys. INFO array has the cause."

      - alert: RingkeepSentinelDown
        expr: ringkeep_array_sentinels_down > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no answer from some Sentinel."

      - alert: RingkeepReplicaLinkDown
        expr: ringkeep_replica_link_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not following its primary. INFO replication has the cause."

      - alert: RingkeepReplicaSilent
        expr: ringkeep_replicas_silence_seconds > 10
        labels: {severity: warning}
        annotations:
          summary: "A replica of {{ $labels.instance }} has stopped acknowledging writes."

      - alert: RingkeepWritesRefused
        expr: ringkeep_nds_writes_refused == 1
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} is full or failing."

      - alert: RingkeepReadsFailing
        expr: increase(ringkeep_nds_read_failures_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read some keys from its disk."

      - alert: RingkeepNearMaxClients
        expr: ringkeep_connected_clients > 0.9 * ringkeep_max_clients
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is about to refuse new clients."
