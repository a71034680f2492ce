//! Port blocks: each VM's share of the one public address.

use crate::base::error::{Error, Result};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

/// The ports below are the host's own.
const LOWEST_PORT: u32 = 1024;
pub(super) const MAX_SIZE: u32 = 1000;
const SSH_PORT: u16 = 22;
const INNER_BASE: u16 = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PortRange {
    first: u32,
    last: u32,
    size: u32,
}

impl Default for PortRange {
    fn default() -> Self {
        Self { first: 20_000, last: 59_999, size: 10 }
    }
}

impl PortRange {
    pub fn check(&self) -> Result<()> {
        if self.last <= u16::MAX.into()
            && Block::new(self.first, self.size).is_ok_and(|block| block.end() <= self.last + 1)
        {
            return Ok(());
        }
        let rule = format!(
            "give ports from {LOWEST_PORT} to 65535, and a size from 1 to {MAX_SIZE} that fits, as in: 20000-59999 10"
        );
        Err(Error::option("port_range", "", rule))
    }

    pub(super) fn default_count(&self) -> u32 {
        self.size
    }

    pub(super) fn ports(&self) -> Range<u32> {
        self.first..self.last + 1
    }

    /// Where a block of `count` ports may go, best first. Blocks start on multiples of the range's
    /// size, and only one of another size falls back on the gaps between those.
    pub(super) fn places(&self, count: u32) -> impl Iterator<Item = Block> {
        let aligned = self.ports().step_by(self.size.max(1) as usize);
        let unaligned = if count == self.size { 0..0 } else { self.ports() };
        let blocks = aligned.chain(unaligned).filter_map(move |base| Block::new(base, count).ok());
        blocks.filter(|block| block.end() <= self.last + 1)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "WrittenBlock")]
pub struct Block {
    base: u16,
    count: u16,
}

#[derive(Deserialize)]
struct WrittenBlock {
    base: u32,
    count: u32,
}

impl TryFrom<WrittenBlock> for Block {
    type Error = &'static str;

    fn try_from(WrittenBlock { base, count }: WrittenBlock) -> std::result::Result<Self, Self::Error> {
        Self::new(base, count)
    }
}

/// One public port, and where it leads on the VM.
pub(super) struct Forward {
    pub outer: u16,
    pub is_tcp: bool,
    pub inner: u16,
}

/// Whether some block could lead to this port of a VM.
pub(super) fn is_inner_port(port: u16) -> bool {
    port == SSH_PORT || (INNER_BASE + 1..INNER_BASE + MAX_SIZE as u16).contains(&port)
}

impl Block {
    pub(super) fn single(port: u16) -> Self {
        Self { base: port, count: 1 }
    }

    fn new(base: u32, count: u32) -> std::result::Result<Self, &'static str> {
        if base < LOWEST_PORT || !(1..=MAX_SIZE).contains(&count) || base.saturating_add(count) > 1 << 16 {
            return Err("a block has 1 to 1000 ports, all from 1024 to 65535");
        }
        Ok(Self { base: base as u16, count: count as u16 })
    }

    pub(super) fn conflict_with(self, holder: &str) -> Error {
        Error::new(409, "conflict", format!("port_block: some of {self} belongs to the route {holder}"))
    }

    fn end(self) -> u32 {
        u32::from(self.base) + u32::from(self.count)
    }

    pub(super) fn count(self) -> u32 {
        self.count.into()
    }

    pub(super) fn ports(self) -> Range<u32> {
        self.base.into()..self.end()
    }

    pub(super) fn covers(self, other: Self) -> bool {
        self.base <= other.base && other.end() <= self.end()
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        u32::from(self.base) < other.end() && u32::from(other.base) < self.end()
    }

    pub(super) fn forwards(self) -> impl Iterator<Item = Forward> {
        (0..self.count).map(move |offset| self.forward(self.base + offset))
    }

    /// The first half is TCP, starting with SSH, and the rest is UDP. `outer` is one of the block's ports.
    pub(super) fn forward(self, outer: u16) -> Forward {
        let offset = outer - self.base;
        let inner = if offset == 0 { SSH_PORT } else { INNER_BASE + offset };
        Forward { outer, is_tcp: offset < self.count.div_ceil(2), inner }
    }
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.base, self.end() - 1)
    }
}

/// Blocks, and the name that holds each. They may overlap.
#[derive(Default)]
pub(super) struct Blocks {
    held: BTreeMap<(u16, Box<str>), Block>,
    /// How far below a port the block that holds it can start.
    widest: u16,
    /// For each port up to the highest that was ever held, how many blocks have it. This makes the
    /// search for a free block quick.
    uses: Vec<u32>,
}

impl Blocks {
    /// The names that hold any port of `block`.
    pub fn holders(&self, block: Block) -> impl Iterator<Item = &str> {
        let nearby = self.held.range((block.base.saturating_sub(self.widest), Box::default())..);
        let starting_in_time = nearby.take_while(move |(_, held)| u32::from(held.base) < block.end());
        starting_in_time.filter(move |(_, held)| held.overlaps(block)).map(|((_, name), _)| &**name)
    }

    pub fn is_free(&self, block: Block) -> bool {
        block.ports().all(|port| self.uses.get(port as usize).is_none_or(|&uses| uses == 0))
    }

    pub fn all(&self) -> impl Iterator<Item = Block> {
        self.held.values().copied()
    }

    pub fn insert(&mut self, block: Block, name: &str) {
        self.remove(block, name);
        self.widest = self.widest.max(block.count);
        self.held.insert((block.base, name.into()), block);
        self.uses.resize(self.uses.len().max(block.end() as usize), 0);
        for port in block.ports() {
            self.uses[port as usize] += 1;
        }
    }

    pub fn remove(&mut self, block: Block, name: &str) {
        if let Some(held) = self.held.remove(&(block.base, name.into())) {
            for port in held.ports() {
                self.uses[port as usize] -= 1;
            }
        }
    }

    /// Inserts the block unless another route holds any of it.
    pub fn claim(&mut self, block: Block, name: &str) -> Result<()> {
        if let Some(holder) = self.holders(block).find(|&holder| holder != name) {
            return Err(block.conflict_with(holder));
        }
        self.insert(block, name);
        Ok(())
    }
}
