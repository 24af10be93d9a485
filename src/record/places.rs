//! Gathers the paths that a route needs, so that one pass over a record finds them all.

use anyhow::{Result, anyhow};

use super::document::Place;
use super::expression::{Bound, Mistake, Program};
use super::json::Finder;
use super::view::Recipe;
use crate::config::{Format, KeyPath, KeySpec, Piece, Root, Route};

pub struct Places<'a> {
    route: &'a Route,
    pub value: Finder,
    pub key: Finder,
    pub lets: Finder,
    /// Whether the path `key` means the key's bytes, whatever other paths parse.
    pub key_is_raw: bool,
    pub parses_key: bool,
    /// For each name of `let`.
    is_used: Vec<bool>,
}

impl<'a> Places<'a> {
    pub fn new(route: &'a Route) -> Self {
        Self {
            route,
            value: Finder::default(),
            key: Finder::default(),
            lets: Finder::default(),
            key_is_raw: matches!(route.key_format, None | Some(Format::Bytes)),
            parses_key: false,
            is_used: vec![false; route.lets.len()],
        }
    }

    pub fn add(&mut self, path: &KeyPath) -> Place {
        self.parses_key |= path.root == Root::Key && !(self.key_is_raw && path.steps.is_empty());
        self.lets_in([path]).into_iter().for_each(|index| self.is_used[index] = true);
        let finder = match path.root {
            Root::Key => &mut self.key,
            Root::Let => &mut self.lets,
            _ => &mut self.value,
        };
        Place {
            id: finder.want(if path.root == Root::Schema { &[] } else { &path.steps }),
            path: path.clone(),
        }
    }

    pub fn recipes(&mut self, spec: &KeySpec) -> Vec<Recipe> {
        let mut piece = |piece: &Piece<KeyPath>| match piece {
            Piece::Text(text) => Piece::Text(text.clone()),
            Piece::Hole(path) => Piece::Hole(self.add(path)),
        };
        spec.0.iter().map(|recipe| recipe.0.iter().map(&mut piece).collect()).collect()
    }

    /// A file's mistakes are found when it is loaded, but stored rules may be a later release's.
    pub fn bind(&mut self, key: String, compiled: Result<Program, Mistake>) -> Result<Bound> {
        let program = compiled.map_err(|mistake| anyhow!("{key}: {}", mistake.message))?;
        program.lets().for_each(|index| self.is_used[index] = true);
        Ok(Bound::new(key, program, &mut |path| self.add(path)))
    }

    /// The names of `let` that some paths begin with, by their indexes.
    pub fn lets_in<'p>(&self, paths: impl IntoIterator<Item = &'p KeyPath>) -> Vec<usize> {
        paths.into_iter().filter_map(|path| self.route.lets.index_of(path.let_name()?)).collect()
    }

    /// By the paths and expressions so far.
    pub fn unused_lets(&self) -> Vec<usize> {
        (0..self.is_used.len()).filter(|index| !self.is_used[*index]).collect()
    }
}
