//! What is known about an object's past requests, and the class that this puts it in.

use crate::policy::parts::{ShortTick, Tick};

/// Ages are grouped into buckets, two for each doubling, up to 2³² requests.
pub const AGE_BUCKETS: usize = 57;
pub const CLASSES: usize = GAP_GROUPS * (COUNT_GROUPS.len() + 1);

/// The least count of each group of counts but the first.
const COUNT_GROUPS: [u8; 7] = [2, 3, 4, 6, 10, 20, 50];
/// Gaps between an object's last two requests are grouped by powers of four. The first and the last
/// two groups are for objects with no known gap.
const GAP_GROUPS: usize = 16;
const FIRST_REQUEST: u8 = 0;
const RESTORED: u8 = 14;
const HINTED: u8 = 15;
/// The age buckets in one group of gaps. The shortest group has two such spans more.
const BUCKETS_PER_GAP: usize = 4;

/// Added to every age, so that the youngest bucket is eight requests wide.
const AGE_OFFSET: f32 = 16.0;
/// A float's exponent and first mantissa bit make its bucket.
const BUCKET_SHIFT: u32 = f32::MANTISSA_DIGITS - 2;
const FIRST_BUCKET: u32 = AGE_OFFSET.to_bits() >> BUCKET_SHIFT;

pub fn age_bucket(age: u32) -> usize {
    (((age as f32 + AGE_OFFSET).to_bits() >> BUCKET_SHIFT) - FIRST_BUCKET) as usize
}

/// The least age in a bucket.
pub fn bucket_start(bucket: usize) -> f32 {
    f32::from_bits((bucket as u32 + FIRST_BUCKET) << BUCKET_SHIFT) - AGE_OFFSET
}

/// The range of gaps of a class's objects, if their gaps are known.
pub fn gaps_of(class: usize) -> Option<(f32, f32)> {
    let group = class % GAP_GROUPS;
    let start = |group| bucket_start((group + 1) * BUCKETS_PER_GAP);
    (1..usize::from(RESTORED))
        .contains(&group)
        .then(|| (start(group), start(group + 1)))
}

/// The least count of a class's objects.
pub fn count_of(class: usize) -> u8 {
    (class / GAP_GROUPS)
        .checked_sub(1)
        .map_or(1, |group| COUNT_GROUPS[group])
}

#[derive(Clone, Copy, Default)]
pub struct Record {
    last: ShortTick,
    /// Requests, with each burst counted once; 0 marks an empty record.
    count: u8,
    class: u8,
}

impl Record {
    /// For an object that is not remembered. `hinted` is the count that its hint is worth.
    pub fn first(now: Tick, hinted: u8) -> Self {
        let gaps = if hinted > 1 { HINTED } else { FIRST_REQUEST };
        Self::new(now.short(), hinted, gaps)
    }

    pub fn restored(last: ShortTick, count: u8) -> Self {
        let gaps = if count > 1 { RESTORED } else { FIRST_REQUEST };
        Self::new(last, count, gaps)
    }

    /// After one more request, which adds to the count unless it is within `burst` of the last.
    pub fn requested(self, now: Tick, burst: u32) -> Self {
        let gap = self.age(now);
        let gaps = (age_bucket(gap) / BUCKETS_PER_GAP).max(2) - 1;
        let count = self.count.saturating_add(u8::from(gap >= burst));
        Self::new(now.short(), count, gaps as u8)
    }

    fn new(last: ShortTick, count: u8, gaps: u8) -> Self {
        let counts = COUNT_GROUPS.iter().filter(|&&least| count >= least).count();
        Self {
            last,
            count: count.max(1),
            class: (counts * GAP_GROUPS) as u8 + gaps,
        }
    }

    pub fn is_empty(self) -> bool {
        self.count == 0
    }

    pub fn class(self) -> usize {
        self.class.into()
    }

    pub fn age(self, now: Tick) -> u32 {
        now.since(self.last)
    }

    /// Its count for each request of its age: a rough measure of whether it is worth remembering.
    pub fn rate(self, now: Tick) -> f32 {
        f32::from(self.count) / (self.age(now) as f32 + 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_age_has_a_bucket_and_every_gap_a_class_that_covers_it() {
        let first = Record::first(Tick::default(), 1);
        for age in [0, 7, 8, 240, 1007, 1008, 1 << 20, u32::MAX] {
            let bucket = age_bucket(age);
            assert!(bucket < AGE_BUCKETS);
            assert!((bucket_start(bucket)..=bucket_start(bucket + 1)).contains(&(age as f32)));
            let again = first.requested(Tick::default().after(age.into()), 0);
            let (least, most) = gaps_of(again.class()).unwrap();
            assert!((least..=most).contains(&(age.max(240) as f32)), "{age}");
            assert_eq!(count_of(again.class()), 2);
        }
    }
}
