//! What loading a file finds.

use super::assert_has;
use crate::config::Config;

fn parse(route: &str) -> Result<Config, String> {
    let lines: String = route.lines().map(|line| format!("    {line}\n")).collect();
    let parsed = Config::parse(&format!("routes:\n  r:\n    topics: t\n{lines}"));
    parsed.map_err(|errors| errors.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"))
}

/// `‸` marks the place that the error must name.
#[track_caller]
fn assert_found(route: &str, words: &str) {
    let error = parse(&route.replace('‸', "")).err().unwrap_or_else(|| panic!("{route} loads"));
    if let Some((before, _)) = route.split_once('‸') {
        let column = before.rsplit('\n').next().unwrap().chars().count() + 5;
        let place = format!("line {}, column {column}: ", before.matches('\n').count() + 4);
        assert!(error.starts_with(&place), "{route}: expected {place}, found {error}");
    }
    assert_has(&error, words);
}

#[test]
fn a_mistake_is_found_at_load_with_its_line_and_column() {
    for (route, words) in [
        ("filter: value.amount >‸", "ends too early"),
        ("filter: value.a ‸= 1", "`==`"),
        ("filter: value.a > 1 ‸and value.b < 2", "`&&`"),
        ("filter: value.a == 'größe' && ‸vlaue.b", "did you mean `value`?"),
        ("filter: value.a == 'größe' && value.b ‸value.c", "unexpected `value`"),
        ("filter: ‸amount > 5", "write a field as value.amount"),
        ("filter: value.kind == ‸paid", "text as 'paid'"),
        ("filter: header.x-‸tenant == 'a'", "header['x-tenant']"),
        ("filter: \"value.a == \\\"x\\\" && ‸nope\"", "unknown name `nope`"),
        ("filter: 'value.a == ''x'' && ‸nope'", "unknown name `nope`"),
        ("filter: |\n  value.a > 1 &&\n    ‸nope", "unknown name `nope`"),
        ("filter: >-\n  ‸nope &&\n  value.a", "unknown name `nope`"),
        ("exclude: value.a.toLowerCase‸() == 'x'", "did you mean `lowerAscii`?"),
        ("exclude: lowerAscii‸(value.a) == 'x'", "x.lowerAscii(…)"),
        ("exclude: now‸() > 1", "no clock"),
        ("filter: value.a.startsWith‸(1)", "`startsWith` cannot take a field of the record and a number"),
        ("filter: sha256‸() == 'a'", "cannot take nothing"),
        ("filter: value.?type ‸== 'a'", "add `.orValue(…)`"),
        ("let: {d: \"duration‸('2h 30m')\"}", "such as 1h30m"),
        ("filter: header.n ‸> 5", "`>` cannot take a string and a number"),
        ("filter: header.n ‸== 5", "a string is never equal to a number"),
        ("filter: partition ‸in ['1', '2']", "never equal"),
        ("filter: value.at ‸> timestamp('2026-01-01T00:00:00Z')", "timestamp()"),
        ("filter: timestamp(value.at) > timestamp‸('yesterday')", "`timestamp` failed"),
        ("filter: timestamp.getHours‸('Europe/Berln') > 5", "failed"),
        ("filter: value.a ‸% 0 == 1", "divides by zero"),
        ("filter: value.a.matches‸('(')", "its pattern cannot be used"),
        ("filter: ‸size(value.a)", "must be true or false, and this is a number"),
        ("filter: value.a && ‸topic", "expected true or false, found a string"),
        ("filter: ‸schema.name == 'a'", "needs `format: avro`"),
        ("format: text\nfilter: ‸value.a == 'a'", "no fields"),
        ("cases:\n- when: {key: a}\n- when: ‸let.x", "routes.r.cases.1.when: `let` has no name `x`"),
        ("let:\n  a: ‸let.b\n  b: '1'", "only after it is defined"),
        ("let:\n- a: topic\n- b: a ‸* 2", "`*` cannot take a string and a number"),
        ("let: {customer: topic}\ngroup_key: let.custmer", "did you mean `customer`?"),
        ("let: {a-b: topic}", "no name"),
        ("group_key: sha256(value.a)", "under `let`"),
        ("group_key: schema.name", "needs `format: avro`"),
        ("filter: ''", "found nothing"),
        ("filter: !has(value.a)", "put the expression in quotes"),
        ("cases: [{when: ! has(value.a)}]", "put the expression in quotes"),
        ("let:\n- a: !value.a && true", "put the expression in quotes"),
        ("let:\n  a: value.a ? 1 : 2", "put an expression in quotes"),
    ] {
        assert_found(route, words);
    }
}

#[test]
fn no_expression_is_too_deep_for_the_stack() {
    for (open, close) in [
        ("(", ")"),
        ("[", "]"),
        ("1+", ""),
        ("", ".a"),
        ("", "[0]"),
        ("", ".f()"),
        ("true?1:", ""),
        ("", " in x"),
        ("size(", ")"),
        ("-!", ""),
    ] {
        for count in [60, 490, 2000] {
            let expression = format!("{}topic{}", open.repeat(count), close.repeat(count));
            assert!(parse(&format!("filter: '{expression}'")).is_err(), "{expression}");
        }
    }
    let choices: Vec<_> = (0..100).map(|n| format!("value.a == {n}")).collect();
    parse(&format!("filter: {}", choices.join(" || "))).unwrap();
    parse(&format!("filter: value.a in [{}]", "0.5, ".repeat(1000))).unwrap();
}

#[test]
fn a_secret_in_an_expression_is_not_shown() {
    let error = parse("filter: header.token == ${WEIR_UNSET:-hunter2}").unwrap_err();
    assert!(error.contains("line 4, column 13") && !error.contains("hunter2"), "{error}");
}

#[test]
fn a_value_that_looks_like_a_comparison_and_a_hidden_case_draw_warnings() {
    let warnings = |route: &str| parse(route).unwrap().warnings().join("\n");
    for value in ["'> 1000'", "'>=5'", "'!= paid'", "[1, '<0']", "'=~ ^a'"] {
        assert_has(&warnings(&format!("filter: {{value.amount: {value}}}")), "looks like a comparison");
    }
    assert_eq!(warnings("exclude: {value.a: ['<none>', '=', a=b, '!']}"), "");
    let of_cases = |whens: &[&str]| {
        warnings(&format!("cases:\n{}", whens.iter().map(|it| format!("- when: {it}\n")).collect::<String>()))
    };
    for whens in [
        &["{value.a: [1, 2]}", "{value.a: 1.0, key: k}"][..],
        &["{value.a: x}", "{value.a: y}", "{value.a: [x, y]}"],
        &["value.a > 100", "value.b && value.a >= 1000"],
        &["value.a in ['x', 'y'] || value.b", "value.a=='x'"],
        &["true", "{value.a: 1}"],
        &["{value.a: [x, y]}", "value.a == 'x' && value.b > 1"],
        &["value.a > 0", "{value.a: 5, key: k}"],
    ] {
        assert_has(
            &of_cases(whens),
            &format!("cases.{} is hidden by case {}", whens.len() - 1, whens.len() - 2),
        );
    }
    for whens in [
        ["{value.a: 1, key: k}", "{value.a: 1}"],
        ["{value.a: 1}", "{value.a: [1, 2]}"],
        ["value.a > 1000", "value.a > 100"],
        ["value.a > 100", "value.a >= 100"],
        ["value.a > 1", "value.b > 2"],
        ["{value.a: 1}", "value.a == 2"],
    ] {
        assert_eq!(of_cases(&whens), "", "{whens:?}");
    }
}
