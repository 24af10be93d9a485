//! A Protobuf message as expressions see it: as its JSON, but with numbers for 64-bit integers, and with each field
//! also under its name in the .proto and at its default.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use cel::ExecutionError;
use cel::common::traits::{Container, Indexer, Sizer};
use cel::common::types::{CelDouble, CelInt, CelList, CelMap, CelMapKey, CelString, MAP_TYPE, Type};
use cel::common::value::{CowVal, StaticVal, Val};
use prost_reflect::{DynamicMessage, Kind, MessageDescriptor, ReflectMessage};

use super::cost::{MAP_STEPS, charge, charge_bytes};
use super::{Value, values};
use crate::record::protobuf::{self, Found, Shape};

#[derive(Clone, Debug)]
pub struct Message {
    descriptor: MessageDescriptor,
    /// Under their JSON names.
    set: Arc<CelMap<'static>>,
}

/// Of a map, or the fields of a message that are set.
pub fn entries<'b, 'v>(value: &'b (dyn Val + 'v)) -> Option<&'b CelMap<'b>> {
    let of_message = value.downcast_ref::<Message>().map(|message| &*message.set);
    value.downcast_ref::<CelMap>().or(of_message)
}

pub fn of_found(found: Found) -> Result<Value, ExecutionError> {
    match found {
        Found::Message(message) => of_message(message),
        Found::Field(value, kind) => of_field(value, kind),
        Found::Json(json) => values::from_json(&json, |_| false),
    }
}

fn of_message(message: &DynamicMessage) -> Result<Value, ExecutionError> {
    let descriptor = message.descriptor();
    let mut set = HashMap::new();
    let mut fields_of = message;
    let unpacked = (Shape::of(&descriptor) == Shape::Any).then(|| protobuf::unpack(message).ok()?).flatten();
    match (Shape::of(&descriptor), descriptor.get_field(1), &unpacked) {
        (Shape::Special, ..) => {
            return values::from_json(&serde_json::to_string(message).unwrap_or("null".into()), |_| false);
        }
        (Shape::Wrapper, Some(field), _) => return of_field(&message.get_field(&field), &field.kind()),
        (Shape::Any, _, Some((type_url, inner))) => {
            set.insert(CelMapKey::from("@type"), values::text(type_url.as_str()));
            if Shape::of(&inner.descriptor()) != Shape::Fields {
                set.insert("value".into(), of_message(inner)?);
                return Ok(Box::new(CelMap::from(set)));
            }
            fields_of = inner;
        }
        _ => {}
    }
    charge(MAP_STEPS)?;
    for (field, value) in fields_of.fields() {
        set.insert(field.json_name().to_owned().into(), of_field(value, &field.kind())?);
    }
    for (field, value) in fields_of.extensions() {
        set.insert(field.json_name().to_owned().into(), of_field(value, &field.kind())?);
    }
    Ok(Box::new(Message { descriptor: fields_of.descriptor(), set: Arc::new(set.into()) }))
}

fn of_field(value: &prost_reflect::Value, kind: &Kind) -> Result<Value, ExecutionError> {
    use prost_reflect::Value::*;
    charge(1)?;
    Ok(match value {
        I64(number) => Box::new(CelInt::from(*number)),
        U64(number) => values::unsigned(*number),
        // By way of its shortest digits, so that 0.1 is 0.1.
        F32(number) => Box::new(CelDouble::from(number.to_string().parse().unwrap_or(f64::NAN))),
        F64(number) => Box::new(CelDouble::from(*number)),
        String(text) => charge_bytes(text.len()).map(|()| values::text(text.as_str()))?,
        Message(message) => of_message(message)?,
        List(all) => {
            Box::new(CelList::from(all.iter().map(|it| of_field(it, kind)).collect::<Result<Vec<_>, _>>()?))
        }
        Map(all) => {
            let kind = protobuf::value_kind(kind).unwrap_or(Kind::Bytes);
            let entry = |(key, value)| Ok((protobuf::key_text(key).into(), of_field(value, &kind)?));
            Box::new(CelMap::from(all.iter().map(entry).collect::<Result<HashMap<_, _>, ExecutionError>>()?))
        }
        Bool(_) | I32(_) | U32(_) | Bytes(_) | EnumNumber(_) => {
            values::from_json(&Found::Field(value, kind).into_json().unwrap_or("null".into()), |_| false)?
        }
    })
}

impl Message {
    fn set_field(&self, name: &str) -> Option<&(dyn Val + 'static)> {
        let field = protobuf::field_named(&self.descriptor, name);
        let json_name = field.as_ref().map_or(name, |field| field.json_name());
        self.set.inner().get(&CelMapKey::from(json_name.to_owned())).map(|value| &**value)
    }
}

fn name_in(key: &dyn Val) -> &str {
    key.downcast_ref::<CelString>().map_or("", |name| name.inner())
}

impl Indexer for Message {
    fn get<'b, 'v>(&'b self, key: &dyn Val) -> Result<CowVal<'b, 'v>, ExecutionError>
    where
        Self: 'v,
    {
        let name = name_in(key);
        if let Some(value) = self.set_field(name) {
            return Ok(CowVal::Borrowed(value));
        }
        let field = protobuf::field_named(&self.descriptor, name).filter(protobuf::has_default);
        let field = field.ok_or_else(|| ExecutionError::no_such_key(name))?;
        Ok(CowVal::Owned(of_field(&prost_reflect::Value::default_value_for_field(&field), &field.kind())?))
    }

    fn steal<'v>(self: Box<Self>, key: &dyn Val) -> Result<Box<dyn Val + 'v>, ExecutionError>
    where
        Self: 'v,
    {
        self.get(key).map(CowVal::into_owned)
    }
}

impl Container for Message {
    fn contains(&self, key: &dyn Val) -> Result<bool, ExecutionError> {
        Ok(self.set_field(name_in(key)).is_some())
    }
}

impl StaticVal for Message {}

impl Val for Message {
    fn get_type(&self) -> &Type {
        &MAP_TYPE
    }

    fn cel_type() -> &'static Type {
        &MAP_TYPE
    }

    fn as_container(&self) -> Option<&dyn Container> {
        Some(self)
    }

    fn as_indexer<'b, 'v>(&'b self) -> Option<&'b (dyn Indexer + 'v)>
    where
        Self: 'v,
    {
        Some(self)
    }

    fn as_sizer(&self) -> Option<&dyn Sizer> {
        self.set.as_sizer()
    }

    fn equals(&self, other: &dyn Val) -> bool {
        entries(other).is_some_and(|other| self.set.equals(other))
    }

    fn clone_as_boxed<'v>(&self) -> Box<dyn Val + 'v> {
        Box::new(self.clone())
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }
}
