//! Field values that are lists (RFC 9110 §5.6.1).

/// The members of a comma-separated list. Commas inside a quoted string do not separate.
pub fn list(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    value
        .split(move |&byte| {
            match byte {
                _ if escaped => escaped = false,
                b'\\' if quoted => escaped = true,
                b'"' => quoted = !quoted,
                b',' => return !quoted,
                _ => {}
            }
            false
        })
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_commas_do_not_split_a_list() {
        let members: Vec<_> = list(br#"a, b="x,\"y,", ,c"#).collect();
        assert_eq!(members, [&b"a"[..], br#"b="x,\"y,""#, b"c"]);
    }
}
