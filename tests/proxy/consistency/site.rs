//! A backend of versioned files that speaks the hint protocol. Each body is its file's version.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use pannier::hints::{REPORT_PATH, VALIDATE_PATH};
use serde_json::{Value, json};

use crate::harness::{Answer, Backend, Gate, Message};

pub struct State {
    /// A file that is not listed has never been written. `None` is a deleted one.
    pub writes: BTreeMap<String, Option<u64>>,
    pub sync: bool,
    /// The status of the answers to `validate` and `report`.
    pub status: u16,
    /// `validate` says that it cannot tell.
    pub unsure: bool,
    pub fields: Vec<&'static str>,
    gate: Option<Gate>,
}

pub struct Site {
    pub backend: Backend,
    state: Arc<Mutex<State>>,
}

impl State {
    fn version(&self, path: &str) -> Option<u64> {
        self.writes.get(path).copied().unwrap_or(Some(0))
    }

    fn answer(&self, request: &Message) -> Answer {
        match (request.path(), self.version(request.path())) {
            (VALIDATE_PATH, _) => Answer::new(self.status, &[], self.validate(request).to_string()),
            (REPORT_PATH, _) => Answer::new(self.status, &[], ""),
            (_, None) => Answer::new(404, &[], ""),
            (_, Some(version)) => {
                let sync = if self.sync { ", sync" } else { "" };
                let hint = format!(
                    "Cache-Hint: reads=50, writes={version}, total=900, version={version}{sync}"
                );
                let (fields, body) = ([&self.fields[..], &[&hint]].concat(), version.to_string());
                Answer::file(request, &body, &fields, body.as_bytes())
            }
        }
    }

    fn validate(&self, request: &Message) -> Value {
        let message: Value = serde_json::from_slice(&request.body).unwrap();
        let items = message["items"].as_array().unwrap().iter();
        if self.unsure {
            return json!({"changed": [], "unknown": items.map(|it| &it["path"]).collect::<Vec<_>>()});
        }
        let changed = items.filter_map(|item| {
            let (path, held) = (item["path"].as_str()?, item["version"].as_u64()?);
            match self.version(path) {
                None => Some(json!({"path": path, "gone": true})),
                Some(now) => (now != held).then(|| json!({"path": path, "behind": now - held})),
            }
        });
        json!({"changed": changed.collect::<Vec<_>>()})
    }
}

impl Site {
    pub fn start() -> Self {
        let state = Arc::new(Mutex::new(State {
            writes: BTreeMap::new(),
            sync: true,
            status: 200,
            unsure: false,
            fields: Vec::new(),
            gate: None,
        }));
        let shared = state.clone();
        let backend = Backend::start(move |request| {
            let gate = shared.lock().unwrap().gate.clone();
            if let Some(gate) = gate.filter(|_| request.method() == "GET") {
                gate.wait();
            }
            shared.lock().unwrap().answer(request)
        });
        Self { backend, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn url(&self, path: &str) -> String {
        self.backend.url(path)
    }

    pub fn write(&self, path: &str, version: u64) {
        self.state().writes.insert(path.into(), Some(version));
    }

    /// From now on GETs wait for this gate.
    pub fn hold_gets(&self) -> Gate {
        self.state().gate.insert(Gate::default()).clone()
    }

    /// The paths of the GETs so far.
    pub fn gets(&self) -> Vec<String> {
        let requests = self.backend.requests();
        requests
            .iter()
            .filter(|it| it.method() == "GET")
            .map(|it| it.path().to_owned())
            .collect()
    }

    /// The messages that were posted to `path`.
    pub fn posted(&self, path: &str) -> Vec<Value> {
        let requests = self.backend.requests();
        requests
            .iter()
            .filter(|it| it.path() == path)
            .map(|it| serde_json::from_slice(&it.body).unwrap())
            .collect()
    }
}
