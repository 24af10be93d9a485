//! What key paths find in one record, and the keys that they make.

use super::document::{Place, Scanned};
use super::expression::Computed;
use super::{DlqCause, Record, Refusal, json, miss, spelling};
use crate::config::{KeyPath, Piece, Root};

/// Keys travel in every batch and in the workflow's input.
const MAX_KEY_BYTES: usize = 16 << 10;

pub type Recipe = Vec<Piece<Place>>;

/// All that key paths can see of one record.
pub struct View<'a> {
    pub record: Record<'a>,
    pub value: Scanned<'a>,
    pub key: Option<Scanned<'a>>,
    pub bad_key: Option<Refusal>,
    pub key_is_raw: bool,
    pub lets: Computed<'a>,
    pub let_json: Option<Scanned<'a>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Sight {
    Shown,
    /// All but what is in a string of the Kafka key.
    HiddenToo,
    All,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Number,
    Boolean,
    /// Null, an object or an array, which have no spelling.
    Other,
}

pub enum Source<'v, 'a> {
    Bytes(Option<&'a [u8]>),
    Json(Option<&'v Scanned<'a>>),
}

impl<'a> View<'a> {
    #[inline]
    pub fn source(&self, path: &KeyPath) -> Source<'_, 'a> {
        match &path.root {
            Root::Value => Source::Json(Some(&self.value)),
            Root::Key if self.key_is_raw && path.steps.is_empty() => Source::Bytes(self.record.key),
            Root::Key => Source::Json(self.key.as_ref()),
            Root::Header(name) => Source::Bytes(self.record.header(name)),
            Root::Let => Source::Json(self.let_json.as_ref()),
            Root::Schema => {
                Source::Bytes(Some(self.value.facts.name.as_bytes()).filter(|name| !name.is_empty()))
            }
        }
    }

    /// For a path into the value or into `let`.
    #[inline]
    pub fn document(&self, path: &KeyPath) -> &Scanned<'a> {
        self.let_json.as_ref().filter(|_| path.root == Root::Let).unwrap_or(&self.value)
    }

    /// Where a place has a string that stands for a number, that number's spelling.
    pub fn decimal(&self, place: &Place) -> Option<String> {
        let Source::Json(Some(document)) = self.source(&place.path) else { return None };
        let digits = json::unquote(document.shown(place).filter(|token| document.is_number(token))?);
        let mut spelled = String::new();
        digits
            .ends_with(|c: char| c.is_ascii_digit())
            .then(|| spelling::push_number(&mut spelled, &digits))??;
        Some(spelled)
    }

    /// Appends what is at a place, spelled as a key. None where the record has no such place.
    #[inline]
    pub fn spell(&self, place: &Place, out: &mut String) -> Option<Kind> {
        self.spell_within(Sight::All, place, out)
    }

    #[inline]
    fn spell_within(&self, sight: Sight, place: &Place, out: &mut String) -> Option<Kind> {
        let token = match self.source(&place.path) {
            Source::Bytes(bytes) => {
                spelling::push_bytes(out, bytes?);
                return Some(Kind::Text);
            }
            Source::Json(document) if sight == Sight::Shown => document?.shown(place)?.into(),
            Source::Json(document) if sight == Sight::HiddenToo && place.path.root == Root::Key => {
                document?.with_strings_closed().get(place)?
            }
            Source::Json(document) => document?.get(place)?,
        };
        Some(match token.as_bytes() {
            [b'n' | b'{' | b'[', ..] => Kind::Other,
            [b'"', ..] => {
                out.push_str(&json::unquote(&token));
                Kind::Text
            }
            [b't' | b'f', ..] => {
                out.push_str(&token);
                Kind::Boolean
            }
            _ => spelling::push_number(out, &token).map_or(Kind::Other, |()| Kind::Number),
        })
    }

    /// Appends what is at a place as JSON, and returns whether there is anything.
    pub fn write_json(&self, place: &Place, out: &mut Vec<u8>) -> Result<bool, Refusal> {
        match self.source(&place.path) {
            Source::Bytes(None) => return Ok(false),
            Source::Bytes(Some(bytes)) => {
                let mut text = String::new();
                spelling::push_bytes(&mut text, bytes);
                json::write_string(out, &text);
            }
            Source::Json(None) => return self.bad_key.clone().map_or(Ok(false), Err),
            Source::Json(Some(document)) => match document.get(place) {
                Some(token) => json::write_compact(out, token.as_bytes()),
                None => return Ok(false),
            },
        }
        Ok(true)
    }

    /// Follows a recipe, or returns the place that had no value.
    #[inline]
    fn follow<'p>(&self, recipe: &'p Recipe, sight: Sight, out: &mut String) -> Result<(), &'p Place> {
        out.clear();
        for (index, piece) in recipe.iter().enumerate() {
            let start = out.len();
            match piece {
                Piece::Text(text) => out.push_str(text),
                Piece::Hole(place) => {
                    self.spell_within(sight, place, out).filter(|_| out.len() > start).ok_or(place)?;
                    // Escaping the separator in all parts but the last keeps two tuples from giving one key.
                    if let [Piece::Text(separator), _, ..] = &recipe[index + 1..] {
                        for c in out.split_off(start).chars() {
                            out.extend((c == '\\' || separator.starts_with(c)).then_some('\\'));
                            out.push(c);
                        }
                    }
                }
            }
        }
        Ok(())
    }

    #[inline]
    pub fn make_key(
        &self,
        recipes: &[Recipe],
        out: &mut String,
        cause: DlqCause,
        what: &str,
    ) -> Result<(), Refusal> {
        // Workflow IDs depend on which recipe is taken, so a hidden field never goes before one that is shown.
        let mut any_serves = |sight| recipes.iter().any(|recipe| self.follow(recipe, sight, out).is_ok());
        if !any_serves(Sight::Shown) && !any_serves(Sight::HiddenToo) && !any_serves(Sight::All) {
            let lacking = |recipe| self.follow(recipe, Sight::All, out).err();
            let places: Vec<_> = recipes.iter().filter_map(lacking).collect();
            let needs_key = places.iter().any(|place| place.path.root == Root::Key);
            if let Some(refusal) = self.bad_key.clone().filter(|_| needs_key) {
                return Err(refusal);
            }
            let misses: Vec<_> = places.iter().map(|place| self.explain(place)).collect();
            return Err(cause.because(format!("no {what}: {}", misses.join("; "))));
        }
        if out.len() > MAX_KEY_BYTES {
            return Err(DlqCause::TooLarge
                .because(format!("the {what} has {} bytes; the most is {MAX_KEY_BYTES}", out.len())));
        }
        Ok(())
    }

    /// What a rule saw at a place. A map compares text, and an expression tells a number from a string.
    pub fn describe(&self, place: &Place, shows_types: bool) -> String {
        let mut text = String::new();
        match self.spell(place, &mut text) {
            None | Some(Kind::Other) => self.explain(place),
            Some(Kind::Number | Kind::Boolean) if text.len() <= 100 && shows_types => {
                format!("{} is {text}", place.path)
            }
            Some(_) => format!("{} is {:?}", place.path, text.chars().take(100).collect::<String>()),
        }
    }

    pub fn explain(&self, place: &Place) -> String {
        match self.source(&place.path) {
            Source::Bytes(bytes) => miss::in_bytes(&place.path, bytes, &self.record),
            Source::Json(None) => miss::in_json(&place.path, "", false),
            Source::Json(Some(document)) => match document.get(place) {
                Some(found) => miss::is_no_key(&place.path, &found),
                None => miss::in_json(&place.path, document.text, document.opens_strings),
            },
        }
    }
}
