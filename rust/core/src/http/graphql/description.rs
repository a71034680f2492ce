//! Descriptions of operations, fragments and variables, as in `"Finds a" query Q { a }`. GraphQL
//! has had them since September 2025. They change nothing that runs, and the parser refuses them.

use apollo_parser::{Lexer, Token, TokenKind};

/// The document with its descriptions left out, or `None` if it has none or cannot be read.
pub(super) fn remove_descriptions(text: &str, max_tokens: usize) -> Option<String> {
    let tokens: Vec<Token> = Lexer::new(text).with_limit(max_tokens).collect::<Result<_, _>>().ok()?;
    let is_ignored =
        |token: &&Token| matches!(token.kind(), TokenKind::Whitespace | TokenKind::Comment | TokenKind::Comma);
    let tokens: Vec<&Token> = tokens.iter().filter(|token| !is_ignored(token)).collect();
    let (mut kept, mut copied_to, mut depth) = (String::new(), 0, 0);
    for (index, token) in tokens.iter().enumerate() {
        match token.kind() {
            TokenKind::LCurly | TokenKind::LParen | TokenKind::LBracket => depth += 1,
            TokenKind::RCurly | TokenKind::RParen | TokenKind::RBracket => depth -= 1,
            TokenKind::StringValue => {
                let previous = tokens[..index].last().map(|token| token.kind());
                if is_description(depth, previous, tokens.get(index + 1)?) {
                    kept.push_str(text.get(copied_to..token.index())?);
                    kept.push(' ');
                    copied_to = token.index() + token.data().len();
                }
            }
            _ => {}
        }
    }
    kept.push_str(text.get(copied_to..)?);
    (copied_to > 0).then_some(kept)
}

/// Whether a string that stands between these two tokens, inside `depth` brackets, is a description.
fn is_description(depth: i32, previous: Option<TokenKind>, next: &Token) -> bool {
    match depth {
        0 => {
            matches!(previous, None | Some(TokenKind::RCurly))
                && matches!(next.data(), "query" | "mutation" | "subscription" | "fragment")
        }
        // After = or : it is a value.
        1 => next.kind() == TokenKind::Dollar && !matches!(previous, Some(TokenKind::Eq | TokenKind::Colon)),
        _ => false,
    }
}
