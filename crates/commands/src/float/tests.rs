use super::*;

const INFINITY: f64 = f64::INFINITY;

/// Compares the bits, because the sign of zero matters.
#[track_caller]
fn expect(text: &str, [strict, loose, weight]: [Option<f64>; 3]) {
    let read = [parse_double, parse_double_loosely, parse_sort_weight];
    let found = read.map(|read| read(text.as_bytes()).map(f64::to_bits));
    assert_eq!(found, [strict, loose, weight].map(|value| value.map(f64::to_bits)), "{text:.60}");
}

fn sum(left: &str, right: &str) -> Option<String> {
    let [left, right] = [left, right].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
    left.checked_add(right).map(|sum| sum.to_string())
}

#[test]
fn reads_every_spelling_of_c() {
    for (text, value) in [
        ("-12", -12.0),
        ("+007", 7.0),
        ("-0", -0.0),
        ("1.", 1.0),
        ("-.5E+1", -5.0),
        ("9007199254740993", 9_007_199_254_740_992.0),
        ("0e99999999999999999999", 0.0),
        ("0x10", 16.0),
        ("-0X.8P1", -1.0),
        ("0x1e3", 483.0),
        ("0x1.00000000000008", 1.0),
        ("0x1.00000000000008000000000000000000001", 1.0 + f64::EPSILON),
        ("0x1p-1074", 5e-324),
        ("+iNf", INFINITY),
        ("-Infinity", -INFINITY),
    ] {
        expect(text, [Some(value); 3]);
    }
    for text in [" ", "-", ".", "e1", "1e", "1e+", "1 ", "--1", "1p1", "0x", "0xp1", "nan", "infi"]
    {
        expect(text, [None; 3]);
    }
}

#[test]
fn callers_differ_on_spaces_and_range() {
    for (text, value) in [("", 0.0), ("\x0b 1", 1.0), ("2\0x", 2.0), ("\0", 0.0)] {
        expect(text, [None, Some(value), Some(value)]);
    }
    for (text, value) in [
        ("1e309", INFINITY),
        ("-0x1p99999999999999999999", -INFINITY),
        ("0x1.fffffffffffff8p1023", INFINITY),
        ("-1e-400", -0.0),
        ("0x1p-1075", 0.0),
    ] {
        expect(text, [None, Some(value), None]);
    }
    expect("3e-324", [Some(5e-324), Some(5e-324), None]);
}

#[test]
fn every_digit_of_a_long_text_counts() {
    let zeros = "0".repeat(1_000_000);
    expect(&format!("0.{zeros}15e1000001"), [Some(1.5); 3]);
    expect(&format!("9007199254740993.{zeros}"), [Some(9_007_199_254_740_992.0); 3]);
    expect(&format!("9007199254740993.{zeros}1"), [Some(9_007_199_254_740_994.0); 3]);
    expect(&format!("1{zeros}"), [None, Some(INFINITY), None]);
}

#[test]
fn exact_rounding_agrees_with_the_standard_library() {
    let mut rng = fastrand::Rng::with_seed(7);
    for _ in 0..5000 {
        let text = format!("{}.{}e{}", rng.u16(..), rng.u128(..), rng.i32(-335..315));
        let (value, _) = Literal::scan(text.as_bytes()).unwrap().round::<Double>();
        assert_eq!(value.to_bits() as u64, text.parse::<f64>().unwrap().to_bits(), "{text}");
    }
}

#[test]
fn long_doubles_add_and_print_as_in_redis() {
    for (left, right, expected) in [
        ("0.1", "0.2", "0.3"),
        ("5.0e3", "200", "5200"),
        ("1000", "0.1", "1000.09999999999999998"),
        ("-0.05", "0", "-0.05"),
        ("-1e-18", "0", "0"),
        ("1e-4940", "0", "0"),
        ("0x1p-18", "0", "0.00000381469726562"),
        ("0x3p-18", "0", "0.00001144409179688"),
        ("18446744073709551615", "2", "18446744073709551616"),
        ("-1e30", "0", "-1000000000000000000024696061952"),
    ] {
        assert_eq!(sum(left, right).as_deref(), Some(expected), "{left} + {right}");
    }
    assert_eq!(sum("1.1e4932", "0").map(|text| text.len()), Some(4933));
    for (left, right) in [("1e4932", "1e4932"), ("inf", "1"), ("inf", "-inf")] {
        assert_eq!(sum(left, right), None);
    }
}

#[test]
fn long_doubles_have_limits() {
    assert_eq!(sum(&format!("{:0>5119}", 1), "1").as_deref(), Some("2"));
    for text in ["", " 1", "1\0", "nan", "1.2e4932", "1e-4951", &format!("{:0>5120}", 1)] {
        assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text:.60}");
    }
}
