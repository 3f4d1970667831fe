//! `cjson`, `cmsgpack`, `struct` and `bit`.

use super::Fixture;

#[test]
fn json_is_encoded() {
    Fixture::new().expect(&[
        (
            r"return cjson.encode({1, 'a/\n\1', true, cjson.null, {}, {k = 0.1}})",
            r#"$40|[1,"a\/\n\u0001",true,null,{},{"k":0.1}]|"#,
        ),
        (
            "return cjson.encode({1e14, 1e13, 1/3, nil, -1})",
            "$47|[1e+14,10000000000000,0.33333333333333,null,-1]|",
        ),
        ("return cjson.encode({[1e12] = 1})", r#"$19|{"1000000000000":1}|"#),
        (
            "return {pcall(cjson.encode, {[20] = 1})}",
            "*2|$-1|$48|Cannot serialise table: excessively sparse array|",
        ),
        (
            "return {pcall(cjson.encode, 1/0)}",
            "*2|$-1|$47|Cannot serialise number: must not be NaN or Inf|",
        ),
        (
            "local t = {} t[1] = t return {pcall(cjson.encode, t)}",
            "*2|$-1|$42|Cannot serialise, excessive nesting (1001)|",
        ),
    ]);
}

#[test]
fn json_is_decoded() {
    Fixture::new().expect(&[
        (
            r#"return cjson.decode(' {"a": [1, -2e1, 0x10, "\\u00e9\\ud83d\\ude00"]}').a"#,
            "*4|:1|:-20|:16|$6|é😀|",
        ),
        ("return cjson.decode('[null]')[1] == cjson.null", ":1|"),
        (
            "return {pcall(cjson.decode, '[1,]')}",
            "*2|$-1|$49|Expected value but found T_ARR_END at character 4|",
        ),
        (
            r#"return {pcall(cjson.decode, '"\\ud83d"')}"#,
            "*2|$-1|$67|Expected value but found invalid unicode escape code at character 2|",
        ),
        (
            "return {pcall(cjson.decode, ('['):rep(1001))}",
            "*2|$-1|$62|Found too many nested data structures (1001) at character 1001|",
        ),
    ]);
}

#[test]
fn an_instance_of_cjson_has_its_own_settings() {
    Fixture::new().expect(&[
("local c = cjson.new() c.encode_number_precision(2) return c.encode(1/3) .. cjson.encode(1/3)", "$20|0.330.33333333333333|"),
("local c = cjson.new() c.encode_sparse_array('on') return c.encode({[20] = 1})", r#"$8|{"20":1}|"#),
("local c = cjson.new() c.encode_invalid_numbers('null') return c.encode(0/0)", "$4|null|"),
("local c = cjson.new() c.decode_invalid_numbers(false) return {pcall(c.decode, '01')}", "*2|$-1|$54|Expected value but found invalid number at character 1|"),
]);
}

#[test]
fn messagepack_takes_the_shortest_form() {
    Fixture::new().expect(&[
        (
            "return {cmsgpack.pack(127, 128, -32, -33, -129):byte(1, -1)}",
            "*9|:127|:204|:128|:224|:208|:223|:209|:255|:127|",
        ),
        (
            "return {cmsgpack.pack(65536, 0.5):byte(1, -1)}",
            "*10|:206|:0|:1|:0|:0|:202|:63|:0|:0|:0|",
        ),
        (
            "return {cmsgpack.pack({}, {'a'}, {[2] = true}):byte(1, -1)}",
            "*7|:144|:145|:161|:97|:129|:2|:195|",
        ),
        ("return {cmsgpack.pack(('a'):rep(256)):byte(1, 3)}", "*3|:218|:1|:0|"),
        ("local t = {} t[1] = t return #cmsgpack.pack(t)", ":17|"),
    ]);
}

#[test]
fn messagepack_is_unpacked() {
    Fixture::new().expect(&[
        (
            "return {cmsgpack.unpack(cmsgpack.pack(-2^40, 2^40, {'a', {b = 1}}))}",
            "*3|:-1099511627776|:1099511627776|*2|$1|a|*0|",
        ),
        (r"return {cmsgpack.unpack_one('\1\2\3', 1)}", "*2|:2|:2|"),
        (r"return {cmsgpack.unpack_limit('\1\2\3', 5)}", "*4|:-1|:1|:2|:3|"),
        (
            r"return {pcall(cmsgpack.unpack, '\221\255\255\255\255')}",
            "*2|$-1|$23|Missing bytes in input.|",
        ),
        (r"return {pcall(cmsgpack.unpack, '\196\0')}", "*2|$-1|$25|Bad data format in input.|"),
    ]);
}

#[test]
fn structs_are_packed_and_unpacked() {
    Fixture::new().expect(&[
        ("return {struct.pack('>!4bi2s', 1, -2, 'a'):byte(1, -1)}", "*6|:1|:0|:255|:254|:97|:0|"),
        (r"return {struct.unpack('<i3Bc0', '\254\255\255\2abc')}", "*3|:-2|$2|ab|:7|"),
        ("return struct.unpack('>d', struct.pack('>d', 1.5)) * 2", ":3|"),
        ("return struct.size('!bdh')", ":18|"),
        (
            "return {pcall(struct.unpack, 'i', 'abcd', 2^62)}",
            "*2|$-1|$46|bad argument #2 to '?' (data string too short)|",
        ),
        ("return {pcall(struct.size, 'c9999999999')}", "*2|$-1|$22|integral size overflow|"),
    ]);
}

#[test]
fn bits_wrap_at_32() {
    Fixture::new().expect(&[
        ("return {bit.tobit(2^32 + 2.5), bit.bnot(0), bit.bxor(1, 3, '4')}", "*3|:2|:-1|:6|"),
        (
            "return {bit.lshift(1, 63), bit.arshift(-8, 1), bit.ror(1, 1), bit.bswap(1)}",
            "*4|:-2147483648|:-4|:-2147483648|:16777216|",
        ),
        ("return {bit.tohex(255), bit.tohex(255, -3)}", "*2|$8|000000ff|$3|0FF|"),
    ]);
}
