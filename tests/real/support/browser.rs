//! The status page in Chromium.

use super::{HTTP, Process, Value, json, python, tool, wait_for};

pub struct Browser(Process);

impl Browser {
    pub fn at(weir: &Process) -> Self {
        let browser = Self(Process::start(python("tests/python/browse.py").arg(tool("browser/start"))));
        browser.open(weir);
        browser
    }

    /// See tests/python/browse.py.
    pub fn ask(&self, request: Value) -> Value {
        let patience = std::time::Duration::from_secs(120);
        HTTP.post(self.0.url()).json(&request).timeout(patience).send().unwrap().json().unwrap()
    }

    pub fn open(&self, weir: &Process) {
        self.ask(json!({"open": weir.url(), "width": 1100}));
    }

    pub fn run(&self, script: &str) -> Value {
        self.ask(json!({"script": script}))["result"].take()
    }

    /// What can be seen of the first such element.
    pub fn text(&self, selector: &str) -> String {
        let text = self.run(&format!("document.querySelector({})?.innerText", json!(selector)));
        text.as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn wait_for_text(&self, selector: &str, words: &str) -> String {
        wait_for(&format!("{selector} has {words:?}"), || {
            Some(self.text(selector)).filter(|it| it.contains(words))
        })
    }

    /// The first row of the table under a heading, by its columns' headings. Null where there is none.
    pub fn first_row(&self, heading: &str) -> Value {
        self.run(&format!(
            "(() => {{
                const heading = [...document.querySelectorAll('h3')].find((it) => it.innerText === {});
                const [names, row] = heading?.nextElementSibling.querySelectorAll('tr') ?? [];
                return row && Object.fromEntries([...row.cells].map((it, at) => [names.cells[at].textContent, it.innerText]));
            }})()",
            json!(heading)
        ))
    }
}
