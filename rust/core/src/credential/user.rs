//! Which user ids and scopes can travel in a header unchanged.

pub const ADMIN_USER: &str = "tidepool:admin";

/// A header would lose or change such a name, and the upstream would see somebody else.
pub fn check_user(user: &str) -> Result<(), &'static str> {
    if user.contains(char::is_control) || user.trim() != user {
        Err("the user id has a control character, or a space at one end")
    } else if user.eq_ignore_ascii_case(ADMIN_USER) {
        Err("the user id tidepool:admin is kept for admin_token")
    } else {
        Ok(())
    }
}

/// Scopes travel in a comma-separated header, where any other kind would read as something else.
pub fn is_usable_scope(scope: &str) -> bool {
    !scope.is_empty() && scope.trim() == scope && !scope.contains(|c: char| c == ',' || c.is_control())
}
