//! What a schema says about a value that its JSON does not.

use prost_reflect::ReflectMessage;

use super::avro::QuotedNumbers;
use super::protobuf::Message;

#[derive(Clone, Default)]
pub struct Facts {
    /// Empty where the value's type has none.
    pub name: String,
    /// What Protobuf was decoded to.
    pub message: Option<Message>,
    pub quoted_numbers: QuotedNumbers,
}

pub static NO_FACTS: Facts = Facts { name: String::new(), message: None, quoted_numbers: Vec::new() };

impl Facts {
    #[inline]
    pub fn of_avro(&mut self, quoted_numbers: QuotedNumbers, name: Option<&str>) {
        self.name.clear();
        self.name.push_str(name.unwrap_or_default());
        self.quoted_numbers = quoted_numbers;
    }

    pub fn of_protobuf(&mut self, message: Message) {
        self.name.clear();
        self.name.push_str(message.tree.descriptor().full_name());
        self.message = Some(message);
    }
}
