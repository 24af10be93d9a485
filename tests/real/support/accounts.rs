//! What `weir audit` and `weir trace` say.

use std::collections::BTreeMap;

use super::*;

impl Scene {
    /// A line for each record. The exit status must agree with them.
    #[track_caller]
    pub fn accounts(&self, arguments: &[&str]) -> Vec<Value> {
        let finished = self.cli(&[arguments, &["--json"]].concat());
        let lines = json_lines(&finished.stdout);
        let has_faults = lines.iter().any(|it| it["fate"] == "missing" || it["fate"] == "twice");
        assert_eq!(
            finished.code,
            Some((has_faults && arguments[0] == "audit").into()),
            "{}",
            finished.stderr
        );
        lines
    }

    #[track_caller]
    pub fn fates(&self, arguments: &[&str]) -> Vec<String> {
        self.accounts(arguments).iter().map(|it| it["fate"].as_str().unwrap().into()).collect()
    }

    /// How many records of the whole topic have each fate.
    #[track_caller]
    pub fn audit(&self) -> Value {
        let mut counts = BTreeMap::<_, usize>::new();
        self.fates(&["audit", "--rate", "1000"])
            .into_iter()
            .for_each(|fate| *counts.entry(fate).or_default() += 1);
        json!(counts)
    }

    /// For what depends on the visibility store, which lists a run a moment late.
    #[track_caller]
    pub fn wait_for_audit(&self, expected: Value) {
        let mut last = Value::Null;
        wait_until(&format!("the audit finds {expected}"), || {
            let found = self.audit();
            if found != last {
                println!("the audit finds {found}");
                last = found;
            }
            last == expected
        });
    }

    /// Two bridges that have each their share of the partitions.
    pub fn replicas(&self) -> [Process; 2] {
        let replicas = [self.run("bridge"), self.run("bridge")];
        wait_until("both replicas have partitions", || {
            let counts = replicas.each_ref().map(|it| it.metric("partitions", ""));
            !counts.contains(&0) && counts.iter().sum::<i64>() == i64::from(self.partitions)
        });
        replicas
    }
}
