//! A disk that is full, failing, stalled or damaged.
