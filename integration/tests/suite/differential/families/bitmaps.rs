use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Usual, "SETBIT <string> <bit_offset> (0 | 1)"),
    (Usual, "GETBIT <string> <bit_offset>"),
    (Usual, "BITCOUNT <string> [<start> <stop> [BYTE | BIT]]"),
    (Usual, "BITPOS <string> (0 | 1) [<start> [<stop> [BYTE | BIT]]]"),
    (Usual, "BITOP ((AND | OR | XOR) <string> <string>... | NOT <string> <string>)"),
    (
        Usual,
        "BITFIELD <string> (GET <field_type> <field_offset> | [OVERFLOW (WRAP | SAT | FAIL)] (SET | INCRBY) <field_type> <field_offset> <integer>)...",
    ),
    (Usual, "BITFIELD_RO <string> (GET <field_type> <field_offset>)..."),
];
