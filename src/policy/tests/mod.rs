//! Tests that drive policies through an evictor, and the small workloads they share.

mod adaptive;
mod hints;
mod pinned;
mod properties;
mod rules;

use super::*;

fn evictor(spec: &str, capacity: u64) -> Evictor {
    Evictor::new(&spec.parse().unwrap(), capacity, Objective::Objects)
}

fn object(id: Id, size: u64) -> Access {
    Access {
        id,
        size,
        group: id,
        ..Access::default()
    }
}

/// Plays one request and returns what it evicted.
fn request(evictor: &mut Evictor, access: &Access) -> Vec<Id> {
    let mut evicted = Vec::new();
    if !evictor.hit(access) {
        evictor.admit(access, &mut |_| false, &mut evicted);
    }
    evictor.close(access.id, access.client);
    evicted
}

/// Requests objects of size 1 and returns what that evicted.
fn play(evictor: &mut Evictor, ids: impl IntoIterator<Item = Id>) -> Vec<Id> {
    ids.into_iter()
        .flat_map(|id| request(evictor, &object(id, 1)))
        .collect()
}

fn hits(evictor: &mut Evictor, trace: &[Access]) -> usize {
    let hit = |access: &&Access| {
        let held = evictor.contains(access.id);
        request(evictor, access);
        held
    };
    trace.iter().filter(hit).count()
}

/// Ids below `objects`, the low ones far more often. Whole numbers only, so that it is the same on
/// every machine.
fn skewed(objects: u64, seed: u64) -> impl Iterator<Item = Id> {
    (seed << 32..).map(move |n| {
        let uniform = u128::from(parts::mix(n) >> 40);
        ((uniform.pow(4) * u128::from(objects)) >> 96) as Id
    })
}
