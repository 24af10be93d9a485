//! A route's `let`, `filter`, `exclude` and each case's `when`.

use serde_json::Value;

use super::findings::Violations;
use crate::config::yaml::{Node, NodeKind};
use crate::config::*;
use crate::record::{Compiler, covers, implies};

const MAX_LETS: usize = 100;

pub fn check(route: &Route, file: &str, found: &mut Violations) {
    found.require(route.lets.len() <= MAX_LETS, "let", format!("expected at most {MAX_LETS} names"));
    let mut compiler = Compiler::new(route);
    for (name, text) in route.lets.iter().take(MAX_LETS) {
        let is_name = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
            && name.starts_with(|c: char| !c.is_ascii_digit());
        let why = format!(
            "`{name}` is no name: expected letters, digits and `_`; in `{{…}}`, quote an expression that has a comma"
        );
        found.require(is_name, "let", why);
        if let Err(mistake) = compiler.next_let(text) {
            let element = match found.node("let") {
                Some(Node { kind: NodeKind::List(all), .. }) => {
                    all.iter().position(|it| it.get(&[name]).is_some())
                }
                _ => None,
            };
            let steps = [Some("let".into()), element.map(|index| index.to_string()), Some(name.clone())];
            found.mistake(steps.into_iter().flatten().collect(), mistake, file);
        }
    }
    for (key, conditions) in route.conditions() {
        if let Some(Err(mistake)) = conditions.expression.as_ref().map(|text| compiler.condition(text)) {
            found.mistake(key.split('.').map(String::from).collect(), mistake, file);
        }
        for (path, values) in &conditions.values {
            let key = key.replace('.', "/");
            found.require(!values.is_empty(), &key, "expected a value or a list for each path");
            found.has_root(&key, path, route);
        }
    }
}

/// Each begins with its key.
pub fn warnings(route: &Route) -> Vec<String> {
    let mut warnings = Vec::new();
    for (key, conditions) in route.conditions() {
        for (path, values) in &conditions.values {
            if let Some(value) = values.iter().find(|it| looks_like_comparison(&it.text)) {
                let sign: String = value.text.trim().chars().take_while(|c| "<>=!~".contains(*c)).collect();
                warnings.push(format!("{key}: the value of {path} begins with `{sign}` and looks like a comparison, but a map only matches equal values; write the condition as an expression, such as `{path} > 1000`"));
            } else if matches!(&values[..], [only] if !only.is_quoted && only.text.contains(',')) {
                warnings.push(format!("{key}: {path} has one value with commas in it; write a list as [a, b], or quote the value"));
            }
        }
    }
    for (index, case) in route.cases.iter().enumerate() {
        let earlier: Vec<_> = route.cases[..index].iter().map(|it| &it.when).collect();
        if let Some(last) = hiding(&earlier, &case.when) {
            warnings.push(format!("cases.{index} is hidden by case {last}: no record is left for it, since the first case that matches is taken; put the narrower case first"));
        }
    }
    warnings
}

fn looks_like_comparison(text: &str) -> bool {
    let text = text.trim();
    let is_tag = text.starts_with('<') && text.len() > 2 && text.ends_with('>');
    let operand = text.trim_start_matches(['<', '>', '=', '!', '~']);
    !is_tag && !operand.is_empty() && ["<", ">", "=", "!=", "~="].iter().any(|sign| text.starts_with(sign))
}

/// The last of the earlier cases that are needed to take all of a later one's records.
fn hiding(earlier: &[&Conditions], later: &Conditions) -> Option<usize> {
    if let Some(index) = earlier.iter().position(|it| hides(it, later)) {
        return Some(index);
    }
    // Several may share the values of one path.
    later.values.iter().find_map(|(path, values)| {
        let hider_of = |value: &Literal| {
            let mut narrowed = later.clone();
            narrowed.values.insert(path.clone(), vec![value.clone()]);
            earlier.iter().position(|it| hides(it, &narrowed))
        };
        values.iter().map(hider_of).collect::<Option<Vec<_>>>()?.into_iter().max()
    })
}

fn hides(earlier: &Conditions, later: &Conditions) -> bool {
    if earlier.expression.is_some() || later.expression.is_some() {
        return implies(&as_expression(later), &as_expression(earlier));
    }
    earlier.values.iter().all(|(path, taken)| {
        later.values.get(path).is_some_and(|values| values.iter().all(|value| covers(taken, value)))
    })
}

/// Near enough for a warning: a map also takes "1" for 1.
fn as_expression(conditions: &Conditions) -> String {
    let literal = |Literal { text, is_quoted }: &Literal| match serde_json::from_str(text) {
        Ok(Value::Number(_) | Value::Bool(_)) if !is_quoted => text.clone(),
        _ => Value::from(text.as_str()).to_string(),
    };
    let term = |(path, values): (&KeyPath, &Vec<Literal>)| match &values[..] {
        [only] => format!("{path} == {}", literal(only)),
        _ => format!("{path} in [{}]", values.iter().map(literal).collect::<Vec<_>>().join(", ")),
    };
    let of_map =
        || conditions.values.iter().map(term).chain(["true".into()]).collect::<Vec<_>>().join(" && ");
    conditions.expression.clone().unwrap_or_else(of_map)
}
