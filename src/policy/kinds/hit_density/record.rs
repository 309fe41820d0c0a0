//! What is known about an object's past requests, and the class that this puts it in.
//!
//! Classes go by *pace*, the mean gap between requests, and hardly by their number. The objects of a
//! loop then stay in one class turn after turn, so what the model has learnt about them still holds.

use crate::policy::parts::{ShortTick, Tick};

/// Ages are grouped into buckets, two for each doubling, up to 2³² requests.
pub const AGE_BUCKETS: usize = 57;
pub const CLASSES: usize = 256;

const ONE_REQUEST: u8 = 0;
const ONE_BURST: u8 = 1;
/// Objects with a count and no pace have a class for each doubling of the count, from these on.
const RESTORED: u8 = 2;
const HINTED: u8 = RESTORED + COUNT_DOUBLINGS;
const COUNT_DOUBLINGS: u8 = 7;
/// The other classes are for each doubling of the pace, each group of counts and each kind of
/// [`LastGap`], nested in that order.
const PACED: u8 = HINTED + COUNT_DOUBLINGS;
const PACE_DOUBLINGS: u8 = 20;
const SHORTEST_PACE: u32 = 256;
/// The least count of each group but the first. The higher the count, the surer the pace.
const COUNT_GROUPS: [u8; 2] = [3, 6];
const CLASSES_PER_COUNT: u8 = LastGap::Long as u8 + 1;
const CLASSES_PER_PACE: u8 = CLASSES_PER_COUNT * (COUNT_GROUPS.len() as u8 + 1);
/// The pace is a mean over about this many gaps.
const PACE_GAPS: u8 = 8;

/// The gap before an object's latest request, beside its pace.
enum LastGap {
    Burst,
    Short,
    Usual,
    Long,
}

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

/// The shortest pace of a class's objects, or a guess at it after `elapsed` requests.
pub fn pace_of(class: u8, elapsed: f32) -> f32 {
    match class {
        ONE_REQUEST | ONE_BURST => elapsed,
        RESTORED..PACED => elapsed / f32::from(2u8 << ((class - RESTORED) % COUNT_DOUBLINGS)),
        PACED.. => (SHORTEST_PACE << ((class - PACED) / CLASSES_PER_PACE)) as f32,
    }
}

#[derive(Clone, Copy, Default)]
pub struct Record {
    last: ShortTick,
    /// The upper half of an `f32`; 0 until there has been a gap between two bursts.
    pace: u16,
    /// Requests, with each burst counted once; 0 marks an empty record.
    count: u8,
    class: u8,
}

impl Record {
    /// For an object that is not remembered. `hinted` is the count that its hint is worth.
    pub fn first(now: Tick, hinted: u8) -> Self {
        Self::unpaced(now.short(), hinted, HINTED)
    }

    pub fn restored(last: ShortTick, count: u8) -> Self {
        Self::unpaced(last, count, RESTORED)
    }

    /// After one more request. One that comes within `burst` of the last changes no count or pace.
    pub fn requested(self, now: Tick, burst: u32) -> Self {
        let (last, gap) = (now.short(), self.age(now));
        let pace = f32::from_bits(u32::from(self.pace) << 16);
        if gap < burst {
            return match self.class {
                ONE_REQUEST => Self {
                    last,
                    class: ONE_BURST,
                    ..self
                },
                PACED.. => Self::paced(last, self.count, pace, LastGap::Burst),
                _ => Self { last, ..self },
            };
        }
        let gap = gap as f32;
        let pace = match self.class {
            PACED.. => pace + (gap - pace) / f32::from(self.count.min(PACE_GAPS)),
            _ => gap,
        };
        let last_gap = match gap / pace {
            ..0.33 => LastGap::Short,
            1.5.. => LastGap::Long,
            _ => LastGap::Usual,
        };
        Self::paced(last, self.count.saturating_add(1), pace, last_gap)
    }

    fn unpaced(last: ShortTick, count: u8, first_class: u8) -> Self {
        let class = match count {
            0 | 1 => ONE_REQUEST,
            _ => first_class + (count / 2).ilog2() as u8,
        };
        Self {
            last,
            pace: 0,
            count: count.max(1),
            class,
        }
    }

    fn paced(last: ShortTick, count: u8, pace: f32, last_gap: LastGap) -> Self {
        let doublings = (pace as u32 / SHORTEST_PACE).max(1).ilog2() as u8;
        let counts = COUNT_GROUPS.iter().filter(|&&least| count >= least).count() as u8;
        Self {
            last,
            pace: (pace.to_bits() >> 16) as u16,
            count,
            class: PACED
                + doublings.min(PACE_DOUBLINGS - 1) * CLASSES_PER_PACE
                + counts * CLASSES_PER_COUNT
                + last_gap as u8,
        }
    }

    pub fn is_empty(self) -> bool {
        self.count == 0
    }

    pub fn class(self) -> usize {
        self.class.into()
    }

    /// Its count without the first request.
    pub fn repeats(self) -> f32 {
        f32::from(self.count.saturating_sub(1))
    }

    pub fn age(self, now: Tick) -> u32 {
        now.since(self.last)
    }

    /// Its count for each request of its age: a rough measure of its worth, with no model.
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
            let pace = pace_of(again.class, 1.0);
            let covered = age.clamp(SHORTEST_PACE, 1 << 27) as f32;
            assert!((pace..2.0 * pace).contains(&covered), "{age}");
        }
    }

    #[test]
    fn every_count_without_a_pace_has_a_class_that_covers_it() {
        for count in 1..=u8::MAX {
            let now = Tick::default();
            for record in [
                Record::first(now, count),
                Record::restored(now.short(), count),
            ] {
                let least = 1024.0 / pace_of(record.class, 1024.0);
                assert!((least..2.0 * least).contains(&f32::from(count)), "{count}");
            }
        }
    }

    #[test]
    fn object_of_a_loop_keeps_its_class() {
        let mut record = Record::first(Tick::default(), 1);
        let mut classes = Vec::new();
        for turn in 1..300 {
            record = record.requested(Tick::default().after(turn * 50_000), 100);
            classes.push(record.class);
        }
        classes.dedup();
        assert_eq!(classes.len(), COUNT_GROUPS.len() + 1);
    }
}
