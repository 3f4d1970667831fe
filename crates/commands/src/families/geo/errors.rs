//! The errors of the geo commands.

use crate::CommandError;

errors! {
    GEO_UNIT = "ERR unsupported unit provided. please use M, KM, FT, MI";
    GEO_NO_SUCH_MEMBER = "ERR could not decode requested zset member";
    GEO_RADIUS_NOT_A_FLOAT = "ERR need numeric radius";
    GEO_WIDTH_NOT_A_FLOAT = "ERR need numeric width";
    GEO_HEIGHT_NOT_A_FLOAT = "ERR need numeric height";
    GEO_RADIUS_NEGATIVE = "ERR radius cannot be negative";
    GEO_BOX_NEGATIVE = "ERR height or width cannot be negative";
    GEO_COUNT_NOT_POSITIVE = "ERR COUNT must be > 0";
    GEO_ANY_NEEDS_COUNT = "ERR the ANY argument requires COUNT argument";
    GEORADIUS_STORE_AND_WITH = "ERR STORE option in GEORADIUS is not compatible with WITHDIST, \
        WITHHASH and WITHCOORD options";
    GEOSEARCHSTORE_AND_WITH =
        "ERR GEOSEARCHSTORE is not compatible with WITHDIST, WITHHASH and WITHCOORD options";
}

impl CommandError {
    pub(super) fn off_the_map(longitude: f64, latitude: f64) -> Self {
        Self::other(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    }

    pub(super) fn search_lacks_center(command: &[u8]) -> Self {
        Self::joined(&[b"exactly one of FROMMEMBER or FROMLONLAT can be specified for ", command])
    }

    pub(super) fn search_lacks_shape(command: &[u8]) -> Self {
        Self::joined(&[b"exactly one of BYRADIUS and BYBOX can be specified for ", command])
    }
}
