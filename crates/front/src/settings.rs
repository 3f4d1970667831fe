//! The configuration, in the terms of the crates that obey it.

use config::Config;
use keyspace::{
    Among, Departures, EventClasses, Eviction, Free, Kind, LazyFree, Order, PackLimits, Policy,
    Settings,
};
use notify::{EventFilter, OutboxLimits};

/// With NDS, a key may be larger than a small `maxmemory`.
const GROWTH_BYTES_MIN: usize = 32 << 20;

pub(crate) fn for_keyspace(config: &Config) -> Settings {
    let free = |lazily| if lazily { Free::Lazily } else { Free::Now };
    Settings {
        packing: PackLimits {
            hash_entries: config.hash_max_listpack_entries,
            hash_value_bytes: config.hash_max_listpack_value,
            set_integers: config.set_max_intset_entries,
            sorted_set_entries: config.zset_max_listpack_entries,
            sorted_set_value_bytes: config.zset_max_listpack_value,
            stream_node_entries: config.stream_node_max_entries,
            stream_node_bytes: config.stream_node_max_bytes,
        },
        lazy_free: LazyFree {
            expire: free(config.lazyfree_lazy_expire),
            eviction: free(config.lazyfree_lazy_eviction),
            server_del: free(config.lazyfree_lazy_server_del),
            user_del: free(config.lazyfree_lazy_user_del),
            user_flush: free(config.lazyfree_lazy_user_flush),
        },
        string_bytes_max: config.proto_max_bulk_len,
        growth_bytes_max: match config.maxmemory {
            0 => usize::MAX,
            limit => limit.max(GROWTH_BYTES_MIN),
        },
        sparse_hll_bytes_max: config.hll_sparse_max_bytes,
        tracked_keys_max: match config.tracking_table_max_keys {
            0 => usize::MAX,
            keys => keys,
        },
        eviction: Eviction {
            policy: if config.nds {
                Some(spilling_policy(config))
            } else {
                config.maxmemory_policy
            },
            samples: config.maxmemory_samples,
            lfu_log_factor: config.lfu_log_factor,
            lfu_decay_minutes: config.lfu_decay_time,
            target_bytes: match config.memory_target() {
                0 => usize::MAX,
                target => target,
            },
        },
        departures: departures(config),
    }
}

/// Moving a key to disk destroys nothing, so every key may go. Only the order is the policy's.
fn spilling_policy(config: &Config) -> Policy {
    let order = config.maxmemory_policy.map(|policy| policy.order);
    let order =
        order.filter(|&order| order != Order::SoonestDeadline).unwrap_or(Order::LeastRecent);
    Policy { among: Among::AllKeys, order }
}

fn departures(config: &Config) -> Departures {
    let mut departures = Departures::default();
    departures.to_stream = config.expiry_stream.is_some();
    if !config.expiry_zmq_endpoints.is_empty() {
        let kinds = [Kind::String, Kind::Hash].iter().chain(&config.expiry_zmq_types);
        kinds.for_each(|&kind| departures.include(kind));
        departures.include_evicted = config.expiry_zmq_on_evict;
    }
    departures
}

/// From how many nanoseconds on a command is of interest to `SLOWLOG` or to `LATENCY`.
pub(crate) fn slow_nanos(config: &Config) -> u64 {
    let logged = u64::try_from(config.slowlog_log_slower_than)
        .ok()
        .map(|micros| micros.saturating_mul(1000));
    let spike = Some(config.latency_monitor_threshold)
        .filter(|&millis| millis > 0)
        .map(|it| it.saturating_mul(1_000_000));
    logged.into_iter().chain(spike).min().unwrap_or(u64::MAX)
}

pub(crate) fn outbox_limits(config: &Config) -> OutboxLimits {
    OutboxLimits {
        waiting: config.expiry_zmq_hwm,
        bytes: config.expiry_zmq_max_bytes,
        spool_bytes: config.expiry_zmq_max_disk_bytes as u64,
    }
}

/// The letter for modules is accepted, and selects nothing.
pub(crate) fn event_filter(config: &Config) -> EventFilter {
    let has = |letter| config.notify_keyspace_events.contains(letter);
    let classes = [
        ('g', EventClasses::GENERIC),
        ('$', EventClasses::STRING),
        ('l', EventClasses::LIST),
        ('s', EventClasses::SET),
        ('h', EventClasses::HASH),
        ('z', EventClasses::SORTED_SET),
        ('t', EventClasses::STREAM),
        ('x', EventClasses::EXPIRED),
        ('e', EventClasses::EVICTED),
        ('m', EventClasses::KEY_MISS),
        ('n', EventClasses::NEW),
    ];
    let classes = classes.into_iter().filter_map(|(letter, class)| has(letter).then_some(class));
    EventFilter { classes: classes.collect(), by_key: has('K'), by_event: has('E') }
}
