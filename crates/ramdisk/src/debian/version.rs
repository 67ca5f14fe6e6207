//! The order of package versions (`man 7 deb-version`).

use std::cmp::Ordering;

pub fn compare(a: &str, b: &str) -> Ordering {
    let pairs = split(a).into_iter().zip(split(b));
    pairs.map(|(a, b)| compare_part(a, b)).fold(Ordering::Equal, Ordering::then)
}

/// The epoch, the upstream version and the revision.
fn split(version: &str) -> [&str; 3] {
    let (epoch, rest) = version.split_once(':').unwrap_or(("", version));
    let (upstream, revision) = rest.rsplit_once('-').unwrap_or((rest, ""));
    [epoch, upstream, revision]
}

/// Runs of other characters take turns with runs of digits.
fn compare_part(mut a: &str, mut b: &str) -> Ordering {
    while !a.is_empty() || !b.is_empty() {
        let order = take_text(&mut a).cmp(&take_text(&mut b));
        let order = order.then(take_number(&mut a).cmp(&take_number(&mut b)));
        if order.is_ne() {
            return order;
        }
    }
    Ordering::Equal
}

/// As weights: a tilde is less than the end, then come letters, then all else.
fn take_text(part: &mut &str) -> Vec<i32> {
    let weight = |byte: u8| match byte {
        b'~' => -1,
        _ if byte.is_ascii_alphabetic() => i32::from(byte),
        _ => i32::from(byte) + 256,
    };
    take_while(part, |next| !next.is_ascii_digit()).bytes().map(weight).chain([0]).collect()
}

/// With its length first, so that a number of any size compares as one.
fn take_number<'a>(part: &mut &'a str) -> (usize, &'a str) {
    let digits = take_while(part, |next| next.is_ascii_digit()).trim_start_matches('0');
    (digits.len(), digits)
}

fn take_while<'a>(part: &mut &'a str, belongs: impl Fn(char) -> bool) -> &'a str {
    let (taken, rest) = part.split_at(part.find(|next| !belongs(next)).unwrap_or(part.len()));
    *part = rest;
    taken
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn versions_rise() {
        let rising =
            ["6.9-1", "6.12~rc1-1", "6.12-1~bpo12+1", "6.12-1", "6.12a-1", "6.12.1-1", "1:1"];
        for pair in rising.windows(2) {
            assert_eq!(compare(pair[0], pair[1]), Ordering::Less, "{pair:?}");
        }
        assert_eq!(compare("0:1.01", "1.1-0"), Ordering::Equal);
    }

    proptest! {
        #[test]
        fn the_order_is_total(mut versions in prop::collection::vec("[019a~.:+\u{e9}-]{0,6}", 3)) {
            versions.sort_by(|a, b| compare(a, b));
            prop_assert!(compare(&versions[0], &versions[2]).is_le());
            prop_assert_eq!(compare(&versions[0], &versions[1]), compare(&versions[1], &versions[0]).reverse());
        }
    }
}
