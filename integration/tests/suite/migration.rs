//! RDB files, imports, `MIGRATE` and following a Redis.
