//! Damage to the data directory costs the entries that it touches, and never gives a wrong byte.
//! Kills and failing disks need a process of their own: see benches/endure.

use std::fs;
use std::path::{Path, PathBuf};

use pannier::message::Selector;

use crate::fixture::copy_folder;
use crate::harness::{Answer, Backend, Proxy, bytes, eventually};

const LARGE: usize = 400_000;

/// A stopped proxy that holds the given paths, each of the form `/SEED/LENGTH`.
struct Scene {
    backend: Backend,
    proxy: Proxy,
    paths: Vec<String>,
}

fn body_of(path: &str) -> Vec<u8> {
    let (seed, length) = path[1..].split_once('/').unwrap();
    bytes(seed.parse().unwrap(), length.parse().unwrap())
}

impl Scene {
    fn with(count: usize, length: usize) -> Self {
        let mut scene = Self {
            backend: Backend::start(|request| {
                let body = body_of(request.path());
                Answer::file(request, "a", &["Cache-Control: max-age=60"], &body)
            }),
            proxy: Proxy::start(&["cache.memory=0", "cache.policy=lru"]),
            paths: (0..count).map(|seed| format!("/{seed}/{length}")).collect(),
        };
        scene.fetch_all();
        scene.proxy.stop();
        scene
    }

    fn fetch_all(&self) {
        for path in &self.paths {
            let response = self.proxy.get(&self.backend.url(path), &[]);
            assert!(response.complete && response.body == body_of(path));
        }
    }

    /// How many the cache serves whole by itself. No other may have a wrong byte or seem whole.
    fn intact(&self) -> usize {
        let is_intact = |path: &&String| {
            let asked = self.backend.count();
            let only_stored = ["Cache-Control: only-if-cached"];
            let response = self.proxy.get(&self.backend.url(path), &only_stored);
            let (served, body) = (response.status() == 200, body_of(path));
            assert!(!served || body.starts_with(&response.body));
            assert!(!served || response.complete == (response.body.len() == body.len()));
            // What turns out damaged half way is fetched again behind the response.
            served && response.complete && self.backend.count() == asked
        };
        self.paths.iter().filter(is_intact).count()
    }

    fn at(&self, name: &str) -> PathBuf {
        self.proxy.data_dir().join(name)
    }

    fn files(&self, folder: &str) -> Vec<PathBuf> {
        let found = fs::read_dir(self.at(folder)).unwrap();
        found.map(|it| it.unwrap().path()).collect()
    }

    fn purge_all(&self) {
        self.proxy
            .run(self.proxy.cache().purge(Selector::All))
            .unwrap();
    }

    #[track_caller]
    fn starts_with_and_heals(&mut self, intact: usize) {
        self.proxy.resume();
        assert_eq!(self.intact(), intact);
        self.fetch_all();
        self.proxy.restart();
        assert_eq!(self.intact(), self.paths.len());
    }
}

fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut content = fs::read(file).unwrap();
    change(&mut content);
    fs::write(file, content).unwrap();
}

#[test]
fn a_flipped_byte_in_a_record_costs_that_entry() {
    let mut scene = Scene::with(5, 1000);
    edit(&scene.files("records")[0], |content| content[700] ^= 1);
    scene.starts_with_and_heals(4);
}

#[test]
fn a_cut_record_file_costs_the_entries_past_the_cut() {
    let mut scene = Scene::with(5, 1000);
    edit(&scene.files("records")[0], |content| {
        content.truncate(content.len() / 2)
    });
    scene.starts_with_and_heals(2);
}

#[test]
fn a_damaged_body_file_costs_its_entry_and_is_never_delivered_as_complete() {
    let harms: [fn(&Path); 4] = [
        |file| edit(file, |content| content[0] ^= 1),
        |file| edit(file, |content| content[LARGE - 1] ^= 1),
        |file| edit(file, |content| content.truncate(LARGE / 2)),
        |file| fs::remove_file(file).unwrap(),
    ];
    for harm in harms {
        let mut scene = Scene::with(3, LARGE);
        harm(&scene.files("bodies")[0]);
        scene.starts_with_and_heals(2);
    }
}

#[test]
fn bodies_that_swap_files_are_not_served_for_each_other() {
    let mut scene = Scene::with(2, LARGE);
    let files = scene.files("bodies");
    let first = fs::read(&files[0]).unwrap();
    fs::copy(&files[1], &files[0]).unwrap();
    fs::write(&files[1], first).unwrap();
    scene.starts_with_and_heals(0);
}

#[test]
fn a_damaged_index_is_set_aside_and_costs_no_entry() {
    for file in ["index/conf", "index/db"] {
        let mut scene = Scene::with(5, 1000);
        edit(&scene.at(file), |content| {
            *content = bytes(1, content.len())
        });
        scene.proxy.resume();
        assert!(scene.at("index.damaged").exists(), "{file}");
        scene.proxy.stop();
        scene.starts_with_and_heals(5);
    }
}

/// sled drops a damaged tail of its log without a word, which leaves an earlier state.
#[test]
fn an_index_that_has_gone_back_in_time_is_not_believed() {
    let mut scene = Scene::with(5, 1000);
    let earlier = tempfile::tempdir().unwrap();
    copy_folder(&scene.at("index"), earlier.path());
    scene.proxy.resume();
    scene.purge_all();
    scene.proxy.restart();
    scene.paths = (5..10).map(|seed| format!("/{seed}/1000")).collect();
    scene.fetch_all();
    scene.proxy.stop();
    fs::remove_dir_all(scene.at("index")).unwrap();
    copy_folder(earlier.path(), &scene.at("index"));
    scene.starts_with_and_heals(5);
}

#[test]
fn losing_the_index_brings_nothing_purged_back() {
    let mut scene = Scene::with(5, 1000);
    scene.proxy.resume();
    scene.purge_all();
    scene.proxy.stop();
    fs::remove_dir_all(scene.at("index")).unwrap();
    scene.starts_with_and_heals(0);
}

/// A copy of a running proxy's directory is what a kill would leave.
#[test]
fn what_was_purged_just_before_a_kill_takes_no_room_after_it() {
    let mut scene = Scene::with(5, 1000);
    scene.proxy.resume();
    scene.purge_all();
    let mut after = Proxy::stopped(&[]);
    copy_folder(scene.proxy.data_dir(), after.data_dir());
    after.resume();
    assert_eq!(after.metric("pannier_cache_entries"), 0.0);
}

#[test]
fn damaged_counts_and_switches_cost_no_entry() {
    let mut scene = Scene::with(5, 1000);
    for name in ["usage", "state", "variant-key", "format-version"] {
        edit(&scene.at(name), |content| content[0] ^= 0x40);
    }
    scene.starts_with_and_heals(5);
}

#[test]
fn a_body_file_that_no_entry_names_is_reclaimed() {
    let mut scene = Scene::with(1, LARGE);
    fs::write(scene.at("bodies/00000000deadbeef"), "orphan").unwrap();
    scene.starts_with_and_heals(1);
    assert_eq!(scene.files("bodies").len(), 1);
}

/// Systems and people clear cache directories under running programs.
#[test]
fn a_directory_that_is_emptied_while_running_is_made_again() {
    let mut scene = Scene::with(3, 1000);
    scene.proxy.resume();
    eventually("it is gone", || {
        fs::remove_dir_all(scene.proxy.data_dir()).is_ok()
    });
    eventually("it is back", || scene.at("index/db").exists());
    scene.paths.push(format!("/9/{LARGE}"));
    eventually("all is stored", || {
        scene.fetch_all();
        scene.intact() == 4
    });
    scene.proxy.stop();
    assert!(scene.at("format-version").exists());
    scene.starts_with_and_heals(4);
}
