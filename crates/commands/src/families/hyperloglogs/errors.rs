//! The errors of the HyperLogLog commands.

errors! {
    NOT_A_HYPERLOGLOG = "WRONGTYPE Key is not a valid HyperLogLog string value.";
    HYPERLOGLOG_CORRUPT = "INVALIDOBJ Corrupted HLL object detected";
    PFDEBUG_NO_KEY = "ERR The specified key does not exist";
    PFDEBUG_NOT_SPARSE = "ERR HLL encoding is not sparse";
    PFSELFTEST_DISAGREES = "ERR TESTFAILED dense/sparse disagree";
}
