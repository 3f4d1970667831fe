//! The stream of expired keys.
