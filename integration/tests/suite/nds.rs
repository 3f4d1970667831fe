//! The disk tier, while the disk is well.
