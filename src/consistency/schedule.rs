//! When to check which entries in the background. Times must come from a clock that never steps back.
//!
//! Freshness never depends on this: an entry that is not watched, or whose check is late, expires
//! and is checked by its next read.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use super::{Check, Plan};
use crate::clock::Timestamp;

/// The most entries that are watched.
const MAX_WATCHED: usize = 100_000;
/// The most entries in a group whose checks are one request each.
const MAX_SINGLES: usize = 4096;
/// The most entries in one [`Due`].
const MAX_DUE: usize = 1000;
/// An entry that nobody reads is watched for this many lifetimes, and at least for a minute.
const IDLE_LIFETIMES: u32 = 100;
const MIN_IDLE: Duration = Duration::from_secs(60);
/// Checks this far apart are cheap enough to keep up for a day, so that the next morning's reads
/// find their copies current.
const SLOW_LIFETIME: Duration = Duration::from_secs(60);
const SLOW_IDLE: Duration = Duration::from_secs(24 * 3600);
/// The wait after a failure, which doubles with each further one.
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(300);

/// Entries to check now: in one message if `batch`, else with a conditional request each.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Due {
    pub backend: u32,
    pub batch: bool,
    pub ids: Vec<u64>,
}

/// The entries that share a timer. The order puts a backend's shortest lifetime first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    backend: u32,
    batch: bool,
    lifetime: Duration,
}

impl Group {
    /// How far ahead of expiry a check leaves, so that its answer is back in time.
    fn lead(self) -> Duration {
        (self.lifetime / 10).max((self.lifetime / 4).min(Duration::from_millis(500)))
    }

    fn period(self) -> Duration {
        self.lifetime - self.lead()
    }

    fn idle_limit(self) -> Duration {
        if self.lifetime >= SLOW_LIFETIME {
            SLOW_IDLE
        } else {
            (self.lifetime * IDLE_LIFETIMES).max(MIN_IDLE)
        }
    }
}

struct Timer {
    fires_at: Timestamp,
    /// A new member that is about to expire moves `fires_at` forward, but no earlier than this.
    not_before: Timestamp,
    members: Vec<Member>,
}

struct Member {
    id: u64,
    read_at: Timestamp,
}

#[derive(Clone, Copy)]
struct Place {
    group: Group,
    slot: u32,
}

struct Backoff {
    wait: Duration,
    until: Timestamp,
}

/// The background checks of one cache.
#[derive(Default)]
pub struct Schedule {
    timers: BTreeMap<Group, Timer>,
    places: HashMap<u64, Place>,
    backoffs: HashMap<u32, Backoff>,
}

impl Schedule {
    /// Keeps an entry checked as `plan` says, if there is room.
    ///
    /// For an entry that is already watched this does not count as a read, so it may be called
    /// after every background check, whose fresh hint can move the entry to another group.
    pub fn watch(
        &mut self,
        id: u64,
        backend: u32,
        plan: &Plan,
        expires_at: Timestamp,
        now: Timestamp,
    ) {
        let group = Group {
            backend,
            batch: plan.check == Check::Batch,
            lifetime: plan.lifetime,
        };
        let wanted = plan.check != Check::OnRead && !group.lifetime.is_zero();
        if wanted
            && self
                .places
                .get(&id)
                .is_some_and(|place| place.group == group)
        {
            return;
        }
        let read_at = self.take(id).map_or(now, |member| member.read_at);
        if !wanted || self.places.len() >= MAX_WATCHED {
            return;
        }
        let timer = self.timers.entry(group).or_insert_with(|| Timer {
            fires_at: now + group.period(),
            not_before: now + group.lead(),
            members: Vec::new(),
        });
        if !group.batch && timer.members.len() >= MAX_SINGLES {
            return;
        }
        let needed_at = expires_at - group.lead();
        timer.fires_at = timer.fires_at.min(needed_at.max(timer.not_before));
        let slot = timer.members.len() as u32;
        timer.members.push(Member { id, read_at });
        self.places.insert(id, Place { group, slot });
    }

    /// Notes that a client read the entry. False if it is not watched, as after a long idle time.
    pub fn read(&mut self, id: u64, now: Timestamp) -> bool {
        let member = self.places.get(&id).and_then(|place| {
            self.timers
                .get_mut(&place.group)?
                .members
                .get_mut(place.slot as usize)
        });
        member.map(|member| member.read_at = now).is_some()
    }

    /// Stops checking an entry that was evicted or purged.
    pub fn forget(&mut self, id: u64) {
        self.take(id);
    }

    fn take(&mut self, id: u64) -> Option<Member> {
        let place = self.places.remove(&id)?;
        let members = &mut self.timers.get_mut(&place.group)?.members;
        let member = members.swap_remove(place.slot as usize);
        if let Some(moved) = members.get(place.slot as usize) {
            self.places.insert(moved.id, place);
        }
        if members.is_empty() {
            self.timers.remove(&place.group);
            if self.timers_of(place.group.backend).next().is_none() {
                self.backoffs.remove(&place.group.backend);
            }
        }
        Some(member)
    }

    pub fn is_watched(&self, id: u64) -> bool {
        self.places.contains_key(&id)
    }

    /// How many entries are watched.
    pub fn watched(&self) -> usize {
        self.places.len()
    }

    /// The first moment at which [`due`](Self::due) has something to do.
    pub fn next_due(&self) -> Option<Timestamp> {
        let timers = self.timers.iter();
        timers
            .map(|(group, timer)| timer.fires_at.max(self.backoff_until(group.backend)))
            .min()
    }

    /// The checks to make now. Each is handed out once, and its timer starts again.
    pub fn due(&mut self, now: Timestamp) -> Vec<Due> {
        let mut work: Vec<Due> = Vec::new();
        for group in self.firing(now) {
            self.drop_idle(group, now);
            let Some(timer) = self.timers.get_mut(&group) else {
                continue;
            };
            timer.fires_at = now + group.period();
            timer.not_before = now + group.period() / 2;
            let Group { backend, batch, .. } = group;
            for member in &timer.members {
                match work.last_mut() {
                    Some(due)
                        if (due.backend, due.batch) == (backend, batch)
                            && due.ids.len() < MAX_DUE =>
                    {
                        due.ids.push(member.id);
                    }
                    _ => work.push(Due {
                        backend,
                        batch,
                        ids: vec![member.id],
                    }),
                }
            }
        }
        work
    }

    /// The groups that are due, and those that would fall due before the backend's next batch. These
    /// join this batch (the carrier), which saves waking the phone's radio for them.
    fn firing(&self, now: Timestamp) -> Vec<Group> {
        let mut firing = Vec::new();
        let mut carrier: Option<Group> = None;
        for (&group, timer) in &self.timers {
            if now < self.backoff_until(group.backend) {
                continue;
            }
            carrier = carrier.filter(|carrier| carrier.backend == group.backend);
            let rides = carrier.is_some_and(|carrier| timer.fires_at < now + carrier.period());
            if timer.fires_at <= now || rides {
                firing.push(group);
                carrier = carrier.or(group.batch.then_some(group));
            }
        }
        firing
    }

    fn drop_idle(&mut self, group: Group, now: Timestamp) {
        let members = self
            .timers
            .get(&group)
            .into_iter()
            .flat_map(|timer| &timer.members);
        let idle: Vec<u64> = members
            .filter(|member| now.since(member.read_at) > group.idle_limit())
            .map(|member| member.id)
            .collect();
        idle.into_iter().for_each(|id| self.forget(id));
    }

    /// A check was answered: ends the backend's back-off.
    pub fn succeeded(&mut self, backend: u32) {
        self.backoffs.remove(&backend);
    }

    /// A check failed: no more are sent to the backend for a while. Checks that fail together count once.
    pub fn failed(&mut self, backend: u32, now: Timestamp) {
        if now < self.backoff_until(backend) {
            return;
        }
        let Some(period) = self
            .timers_of(backend)
            .map(|(group, _)| group.period())
            .min()
        else {
            return;
        };
        let wait = match self.backoffs.get(&backend) {
            Some(last) => last.wait * 2,
            None => period.max(FIRST_BACKOFF),
        };
        let wait = wait.min(MAX_BACKOFF);
        self.backoffs.insert(
            backend,
            Backoff {
                wait,
                until: now + wait,
            },
        );
    }

    /// The link is back: everything of this backend is due at once.
    pub fn hurry(&mut self, backend: u32, now: Timestamp) {
        self.backoffs.remove(&backend);
        self.timers_of(backend)
            .for_each(|(_, timer)| timer.fires_at = now);
    }

    fn backoff_until(&self, backend: u32) -> Timestamp {
        self.backoffs
            .get(&backend)
            .map_or(Timestamp::EPOCH, |backoff| backoff.until)
    }

    fn timers_of(&mut self, backend: u32) -> impl Iterator<Item = (&Group, &mut Timer)> {
        let first = Group {
            backend,
            batch: false,
            lifetime: Duration::ZERO,
        };
        self.timers
            .range_mut(first..)
            .take_while(move |(group, _)| group.backend == backend)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn at(millis: u64) -> Timestamp {
        Timestamp::from_millis(millis)
    }

    fn watch(schedule: &mut Schedule, id: u64, seconds: u64, check: Check, now: u64) {
        let lifetime = Duration::from_secs(seconds);
        schedule.watch(
            id,
            0,
            &Plan { lifetime, check },
            at(now) + lifetime,
            at(now),
        );
    }

    /// Every message up to `end`, with its time.
    fn run(schedule: &mut Schedule, end: u64) -> Vec<(u64, Due)> {
        let mut sent = Vec::new();
        while let Some(now) = schedule.next_due().filter(|&due| due <= at(end)) {
            sent.extend(
                schedule
                    .due(now)
                    .into_iter()
                    .map(|due| (now.as_millis(), due)),
            );
        }
        sent
    }

    #[test]
    fn two_hundred_files_of_equal_lifetime_share_each_message() {
        let mut schedule = Schedule::default();
        (0..200).for_each(|id| watch(&mut schedule, id, 2, Check::Batch, id));
        let sent = run(&mut schedule, 7000);
        let sent: Vec<_> = sent.iter().map(|(at, due)| (*at, due.ids.len())).collect();
        assert_eq!(sent, [(1500, 200), (3000, 200), (4500, 200), (6000, 200)]);
    }

    #[test]
    fn slower_groups_ride_along_and_none_expires() {
        let mut schedule = Schedule::default();
        let lifetimes = [10, 20, 90, 300];
        for (id, seconds) in (0..).zip(lifetimes) {
            watch(&mut schedule, id, seconds, Check::Batch, id * 700);
        }
        let sent = run(&mut schedule, 900_000);
        assert_eq!(sent.len(), 100, "only the 10 s group's messages");
        for (id, seconds) in (0..).zip(lifetimes) {
            let checks = sent.iter().filter(|(_, due)| due.ids.contains(&id));
            let times: Vec<u64> = checks.map(|(at, _)| *at).chain([900_000]).collect();
            assert!(
                times.len() > 2
                    && times
                        .windows(2)
                        .all(|pair| pair[1] - pair[0] < seconds * 1000)
            );
        }
    }

    #[test]
    fn checks_stop_for_an_entry_that_nobody_reads() {
        let mut schedule = Schedule::default();
        watch(&mut schedule, 1, 2, Check::Batch, 0);
        watch(&mut schedule, 2, 2, Check::Batch, 0);
        assert_eq!(run(&mut schedule, 150_000).pop().unwrap().1.ids, [1, 2]);
        assert!(schedule.read(2, at(150_000)));
        watch(&mut schedule, 1, 1, Check::Batch, 150_000);
        assert_eq!(run(&mut schedule, 300_000).pop().unwrap().1.ids, [2]);
        run(&mut schedule, 400_000);
        assert_eq!(schedule.next_due(), None);
        assert!(!schedule.read(2, at(400_000)));
    }

    #[test]
    fn slow_checks_last_a_day() {
        let mut schedule = Schedule::default();
        watch(&mut schedule, 1, 300, Check::Batch, 0);
        let (last, _) = run(&mut schedule, u64::MAX).pop().unwrap();
        assert_eq!(last, 24 * 3_600_000);
    }

    #[test]
    fn failures_back_off_until_the_link_returns() {
        let mut schedule = Schedule::default();
        watch(&mut schedule, 1, 2, Check::Single, 0);
        let mut times = Vec::new();
        for _ in 0..5 {
            let now = schedule.next_due().unwrap();
            assert!(schedule.due(now - Duration::from_millis(1)).is_empty());
            assert_eq!(schedule.due(now).len(), 1);
            schedule.failed(0, now);
            schedule.failed(0, now + Duration::from_millis(1));
            times.push(now.as_millis());
        }
        assert_eq!(times, [1500, 3000, 6000, 12_000, 24_000]);
        schedule.hurry(0, at(25_000));
        assert_eq!(schedule.due(at(25_000)).len(), 1);
    }

    #[test]
    fn work_is_bounded() {
        let mut schedule = Schedule::default();
        (0..5000).for_each(|id| watch(&mut schedule, id, 2, Check::Single, 0));
        assert_eq!(schedule.watched(), MAX_SINGLES);
        (5000..110_000).for_each(|id| watch(&mut schedule, id, 2, Check::Batch, 0));
        assert_eq!(schedule.watched(), MAX_WATCHED);
        assert!(
            schedule
                .due(at(1500))
                .iter()
                .all(|due| due.ids.len() <= MAX_DUE)
        );
    }

    #[test]
    fn what_is_due_is_exactly_what_is_watched() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut schedule = Schedule::default();
        let mut watched = std::collections::BTreeSet::new();
        for _ in 0..5000 {
            let id = random.u64(..50);
            let check = random
                .choice([Check::OnRead, Check::Single, Check::Batch])
                .unwrap();
            watch(&mut schedule, id, random.u64(1..4), check, 0);
            watched.insert(id);
            if check == Check::OnRead || random.bool() {
                watched.remove(&id);
                if check != Check::OnRead {
                    schedule.forget(id);
                }
            }
        }
        let mut due: Vec<u64> = schedule
            .due(at(5000))
            .into_iter()
            .flat_map(|due| due.ids)
            .collect();
        due.sort_unstable();
        assert_eq!(due, Vec::from_iter(watched));
    }
}
