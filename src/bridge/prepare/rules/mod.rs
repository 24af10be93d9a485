mod book;
pub mod mapping;
mod version;

pub use self::book::Rulebook;
pub use self::version::Version;
