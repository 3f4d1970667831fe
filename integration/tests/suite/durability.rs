//! What survives a kill, a shutdown and a snapshot.
