use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Usual, "PFADD <sketch> [(<member> | <serial>)...]"),
    (Seldom, "PFADD <sketch> <serial_name>*BULK"),
    (Usual, "PFCOUNT <sketch> [<sketch>...]"),
    (Usual, "PFMERGE <sketch> [<sketch>...]"),
    (Seldom, "GET <sketch>"),
    (Seldom, "DEL <sketch>"),
];
