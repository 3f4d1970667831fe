//! The errors of the bitmap commands.

errors! {
    INVALID_BIT = "ERR bit is not an integer or out of range";
    INVALID_BIT_OFFSET = "ERR bit offset is not an integer or out of range";
    BITPOS_NOT_A_BIT = "ERR The bit argument must be 1 or 0.";
    BITOP_NOT_TAKES_ONE = "ERR BITOP NOT must be called with a single source key.";
    BITFIELD_TYPE = "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not \
        supported but i64 is.";
    BITFIELD_OVERFLOW = "ERR Invalid OVERFLOW type specified";
    BITFIELD_RO_WRITES = "ERR BITFIELD_RO only supports the GET subcommand";
}
