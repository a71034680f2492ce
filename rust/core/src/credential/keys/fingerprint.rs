use crate::base::digest::Seed;

/// Stands for the key that verified a token, the same in every run. Sessions hold it, so that one
/// opens only the blocks that would take its link now.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SignedBy {
    /// The secret, file or URL.
    pub source: u64,
    /// Which of a file's or URL's keys. The format leaves it optional.
    pub key: Option<u64>,
}

pub(super) fn fingerprint(text: &[u8]) -> u64 {
    Seed::FIXED.digest(&[text]).halves().0
}
