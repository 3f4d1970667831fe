use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Often, "GEOADD <map> [NX | XX] [CH] (<longitude> <latitude> <member>)..."),
    (Rare, "GEOADD <map> (<longitude> <latitude> <serial_name>)*BULK"),
    (Usual, "GEOPOS <map> [<member>...]"),
    (Usual, "GEOHASH <map> [<member>...]"),
    (Usual, "GEODIST <map> <member> <member> [M | KM | FT | MI]"),
    (
        Usual,
        "GEORADIUS <map> <longitude> <latitude> <distance> (M | KM | KM | FT | MI) ([WITHCOORD] [WITHDIST] [WITHHASH] | STORE <map> | STOREDIST <zset>) [COUNT <limit> [ANY]] [ASC | DESC]",
    ),
    (
        Seldom,
        "GEORADIUS_RO <map> <longitude> <latitude> <distance> (M | KM | KM | FT | MI) [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT <limit> [ANY]] [ASC | DESC]",
    ),
    (
        Usual,
        "GEORADIUSBYMEMBER <map> <member> <distance> (M | KM | KM | FT | MI) ([WITHCOORD] [WITHDIST] [WITHHASH] | STORE <map> | STOREDIST <zset>) [COUNT <limit> [ANY]] [ASC | DESC]",
    ),
    (
        Seldom,
        "GEORADIUSBYMEMBER_RO <map> <member> <distance> (M | KM | KM | FT | MI) [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT <limit> [ANY]] [ASC | DESC]",
    ),
    (
        Usual,
        "GEOSEARCH <map> (FROMMEMBER <member> | FROMLONLAT <longitude> <latitude>) (BYRADIUS <distance> | BYBOX <distance> <distance>) (M | KM | KM | FT | MI) [ASC | DESC] [COUNT <limit> [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
    ),
    (
        Usual,
        "GEOSEARCHSTORE <map> <map> (FROMMEMBER <member> | FROMLONLAT <longitude> <latitude>) (BYRADIUS <distance> | BYBOX <distance> <distance>) (M | KM | KM | FT | MI) [ASC | DESC] [COUNT <limit> [ANY]] [STOREDIST]",
    ),
];
