//! One GraphQL document.

use super::description::remove_descriptions;
use super::{MAX_NESTING, Operation, RootFields, unreadable};
use crate::http::refusal::Refusal;
use apollo_parser::Parser;
use apollo_parser::cst::{Definition, Name, OperationDefinition, Selection};
use std::collections::{BTreeMap, BTreeSet};

const MAX_TOKENS: usize = 200_000;
const INVALID: Refusal =
    unreadable("the GraphQL query is not valid, or is nested over 100 deep, or has over 200000 tokens");

/// Adds the root fields of the operation that a server would run. Directives are not evaluated, so
/// a field that might be skipped counts.
pub(super) fn add_root_fields(
    text: &str,
    operation_name: Option<&str>,
    fields: &mut RootFields,
) -> Result<(), Refusal> {
    // Parsers disagree on which characters end a comment, and on where a run of quotes ends a block string.
    let has_comment = text.contains('#');
    let may_end_comment = |c: char| {
        (c.is_ascii_control() && !matches!(c, '\t' | '\n' | '\r'))
            || (matches!(c, '\u{85}' | '\u{2028}' | '\u{2029}') && has_comment)
    };
    if text.contains(may_end_comment) || text.contains(r#""""""#) {
        return Err(unreadable(
            "the GraphQL query has a control character or four quotes in a row, which servers read differently",
        ));
    }
    let parse = |text: &str| Parser::new(text).recursion_limit(MAX_NESTING).token_limit(MAX_TOKENS).parse();
    let mut tree = parse(text);
    if tree.errors().len() > 0 {
        tree = parse(&remove_descriptions(text, MAX_TOKENS).ok_or(INVALID)?);
    }
    if tree.errors().len() > 0 {
        return Err(INVALID);
    }
    let (mut operations, mut fragments) = (BTreeMap::new(), BTreeMap::new());
    for definition in tree.document().definitions() {
        let is_repeated = match definition {
            Definition::OperationDefinition(operation) => {
                operations.insert(name(operation.name()).ok(), operation).is_some()
            }
            Definition::FragmentDefinition(fragment) => {
                let own = name(fragment.fragment_name().and_then(|own| own.name()))?;
                fragments.insert(own, fragment.selection_set().ok_or(INVALID)?).is_some()
            }
            _ => return Err(unreadable("the GraphQL query holds more than operations and fragments")),
        };
        if is_repeated {
            return Err(unreadable("two GraphQL operations or fragments have the same name"));
        }
    }
    let operation = match operation_name {
        Some(wanted) => operations.remove(&Some(wanted.to_owned())),
        None => operations.pop_first().filter(|_| operations.is_empty()).map(|(_, operation)| operation),
    };
    let operation = operation.ok_or(unreadable("operationName must name one of the GraphQL query's operations"))?;
    let (kind, mut pending, mut spread) =
        (kind_of(&operation), vec![operation.selection_set().ok_or(INVALID)?], BTreeSet::new());
    while let Some(set) = pending.pop() {
        for selection in set.selections() {
            match selection {
                Selection::Field(field) => drop(fields.insert((kind, name(field.name())?))),
                Selection::InlineFragment(fragment) => pending.push(fragment.selection_set().ok_or(INVALID)?),
                Selection::FragmentSpread(fragment) => {
                    let wanted = name(fragment.fragment_name().and_then(|own| own.name()))?;
                    let set = fragments
                        .get(&wanted)
                        .ok_or(unreadable("the GraphQL query lacks a fragment that it spreads"))?;
                    if spread.insert(wanted) {
                        pending.push(set.clone());
                    }
                }
            }
        }
    }
    Ok(())
}

fn name(name: Option<Name>) -> Result<String, Refusal> {
    name.and_then(|name| name.ident_token()).map(|token| token.text().to_owned()).ok_or(INVALID)
}

fn kind_of(operation: &OperationDefinition) -> Operation {
    match operation.operation_type() {
        Some(kind) if kind.mutation_token().is_some() => Operation::Mutation,
        Some(kind) if kind.subscription_token().is_some() => Operation::Subscription,
        _ => Operation::Query,
    }
}
