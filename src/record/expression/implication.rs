//! Whether one condition leaves no record for another. It knows only the plain ways, and else says no.

use std::cmp::Ordering;

use cel::common::ast::operators::*;
use cel::common::ast::{Expr, IdedExpr, LiteralValue};

use super::parse::parse;

/// Whether `other` is true wherever `one` is.
pub fn implies(one: &str, other: &str) -> bool {
    let (Ok((one, _)), Ok((other, _))) = (parse(one), parse(other)) else { return false };
    let facts = terms(&one, LOGICAL_AND);
    let follows = |needed: &IdedExpr| {
        let is_true = matches!(&needed.expr, Expr::Literal(LiteralValue::Boolean(truth)) if **truth);
        is_true || facts.iter().any(|fact| shape(fact) == shape(needed) || narrows(fact, needed))
    };
    shape(&one) == shape(&other)
        || terms(&other, LOGICAL_OR)
            .into_iter()
            .any(|choice| terms(choice, LOGICAL_AND).into_iter().all(follows))
}

fn terms<'a>(tree: &'a IdedExpr, operator: &str) -> Vec<&'a IdedExpr> {
    match &tree.expr {
        Expr::Call(call) if call.func_name == operator => {
            call.args.iter().flat_map(|it| terms(it, operator)).collect()
        }
        _ => vec![tree],
    }
}

/// The tree without the numbers of its nodes.
fn shape(tree: &IdedExpr) -> String {
    let printed = format!("{tree:?}");
    printed.split("Expr { id: ").map(|part| part.trim_start_matches(|c: char| c.is_ascii_digit())).collect()
}

/// As `a > 1000` does `a > 100`, and `a == 'x'` does `a in ['x', 'y']`.
fn narrows(fact: &IdedExpr, needed: &IdedExpr) -> bool {
    let (Expr::Call(fact), Expr::Call(needed)) = (&fact.expr, &needed.expr) else { return false };
    let ([subject, bound], [other_subject, other_bound]) = (&fact.args[..], &needed.args[..]) else {
        return false;
    };
    if shape(subject) != shape(other_subject) {
        return false;
    }
    let order = match (&bound.expr, &other_bound.expr) {
        (_, Expr::List(list)) if (&*fact.func_name, &*needed.func_name) == (EQUALS, IN) => {
            return list.elements.iter().any(|it| shape(it) == shape(bound));
        }
        (Expr::List(some), Expr::List(all)) if (&*fact.func_name, &*needed.func_name) == (IN, IN) => {
            return some.elements.iter().all(|one| all.elements.iter().any(|it| shape(it) == shape(one)));
        }
        (Expr::Literal(one), Expr::Literal(other)) => {
            one.to_val().as_comparer().and_then(|it| it.compare(&*other.to_val()).ok())
        }
        _ => None,
    };
    matches!(
        (&*fact.func_name, &*needed.func_name, order),
        (GREATER | GREATER_EQUALS | EQUALS, GREATER | GREATER_EQUALS, Some(Ordering::Greater))
            | (LESS | LESS_EQUALS | EQUALS, LESS | LESS_EQUALS, Some(Ordering::Less))
            | (GREATER | EQUALS, GREATER_EQUALS, Some(Ordering::Equal))
            | (LESS | EQUALS, LESS_EQUALS, Some(Ordering::Equal))
    )
}
