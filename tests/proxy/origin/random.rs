//! Random edits, cuts and restarts. `SEED=N` runs another history.

use fastrand::Rng;

use super::relay::Fault;
use super::{GZIP, Rig, text};
use crate::harness::bytes;

const PATHS: [&str; 3] = ["/a", "/app.1a2b3c4d.js", "/app.5e6f7a8b.js"];

fn edit(body: &mut Vec<u8>, random: &mut Rng) {
    let start = random.usize(..=body.len());
    let [removed, added] = [(); 2].map(|()| random.choice([0, 1, 300, 5_000, 90_000]).unwrap());
    let make = random.choice([text, bytes]).unwrap();
    body.splice(
        start..body.len().min(start + removed),
        make(random.u64(..), added),
    );
    body.truncate(200_000);
}

fn run(mut rig: Rig, seed: u64) {
    let mut random = Rng::with_seed(seed);
    let mut bodies = PATHS.map(|_| text(seed, 20_000));
    (PATHS.iter().zip(&bodies)).for_each(|(path, body)| rig.write(path, body));
    for step in 0..60 {
        let which = random.usize(..PATHS.len());
        let (path, body) = (PATHS[which], &mut bodies[which]);
        for _ in 0..random.usize(..3) {
            edit(body, &mut random);
            rig.write(path, body);
        }
        match random.u8(..12) {
            0 => rig.restart_origin(),
            1 => rig.proxy.restart(),
            2 => rig.link.cut(),
            // Past the head, which is all that a resumption needs to have seen.
            3..=7 => rig
                .link
                .after(700 + random.usize(..body.len() / 8 + 1), Fault::Cut),
            _ => {}
        }
        let start = (random.u8(..5) == 0 && !body.is_empty()).then(|| random.usize(..body.len()));
        let range = start.map(|start| format!("Range: bytes={start}-"));
        let fields = match &range {
            Some(range) => vec![range.as_str()],
            None => vec![random.choice([GZIP, "Accept: */*"]).unwrap()],
        };
        // A cut may strike the head of a second request, which no proxy could hide.
        let mut attempts = std::iter::repeat_with(|| rig.get(path, &fields)).take(2);
        let response = attempts
            .find(|it| it.status() < 500)
            .expect("only one fault was set");
        let context = format!("seed {seed}, step {step}: {}", response.head);
        assert!(
            response.complete && response.body == body[start.unwrap_or(0)..],
            "{context}"
        );
        rig.link.clear_fault();
    }
    let saved = rig.link.times_sent("base=") + rig.link.times_sent("offset=");
    assert!(saved > 20, "the history made no use of the link");
}

#[test]
fn whatever_is_edited_cut_or_restarted_the_client_gets_the_backends_bytes() {
    let seed = std::env::var("SEED").map_or(1, |it| it.parse().unwrap());
    run(Rig::gateway(&["Cache-Control: no-cache"], &[]), seed);
}
