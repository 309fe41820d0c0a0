//! Fuzzy expiration (De Smedt 2016, chapter 6): whether a copy that is some versions behind may be
//! served, and which such copies to refetch first.

/// Whether a copy may still be served under a rule that allows it to be `allowed` versions behind.
///
/// `versions_behind` counts from the stored version, so tolerated changes add up.
pub fn close_enough(versions_behind: u64, allowed: u64) -> bool {
    versions_behind <= allowed
}

/// A body this large doubles the cost of a refetch, over that of the round trip alone.
const ROUND_TRIP_BYTES: f32 = 64.0 * 1024.0;

/// Orders changed entries for refetching, highest first: worth times distance, over cost.
///
/// Distance counts by its logarithm, so that a file that changes without pause cannot use up the link.
pub fn refetch_priority(worth: f32, versions_behind: u64, size: u64) -> f32 {
    let distance = (1.0 + versions_behind.max(1) as f32).log2();
    // The floor keeps distance in play under policies that give every entry a worth of zero.
    worth.max(0.01) * distance / (1.0 + size as f32 / ROUND_TRIP_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn worthy_distant_and_small_entries_are_refetched_first() {
        let base = refetch_priority(2.0, 2, 1000);
        assert!(refetch_priority(3.0, 2, 1000) > base);
        assert!(refetch_priority(2.0, 3, 1000) > base);
        assert!(refetch_priority(2.0, 2, 1 << 20) < base);
        assert!(refetch_priority(f32::NAN, 9, 0) > refetch_priority(0.0, 1, 0));
    }
}
