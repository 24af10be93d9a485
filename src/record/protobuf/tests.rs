use std::collections::HashMap;

use base64::prelude::*;
use prost::Message;

use super::*;
use crate::config::{KeyPath, LocalSchema};

fn compile(text: &str) -> anyhow::Result<ProtobufSchema> {
    ProtobufSchema::compile(text, &HashMap::new())
}

fn proto3(body: &str) -> ProtobufSchema {
    compile(&format!("syntax = 'proto3'; {body}")).unwrap()
}

/// `bytes` begin with their message indexes.
fn json(schema: &ProtobufSchema, bytes: &[u8]) -> Result<String, String> {
    let (descriptor, body) = schema.split_indexes(bytes)?;
    let mut out = Vec::new();
    read(&descriptor, body, &mut out).map(|_| String::from_utf8(out).unwrap())
}

fn at(schema: &ProtobufSchema, body: &[u8], paths: &str) -> String {
    let message = read(&schema.split_indexes(&[0]).unwrap().0, body, &mut Vec::new()).unwrap();
    let one = |path| {
        find(&message.tree, &KeyPath::try_from(format!("value.{path}")).unwrap().steps).unwrap_or("-".into())
    };
    paths.split(' ').map(one).collect::<Vec<_>>().join(" ")
}

fn nested(field: u8, body: &[u8]) -> Vec<u8> {
    [&[field << 3 | 2, body.len() as u8][..], body].concat()
}

#[test]
fn a_path_sees_defaults_and_both_names_but_no_field_that_is_unset() {
    let schema = proto3(
        "message M { enum K { NEW = 0; } K the_kind = 1; int64 n = 2; optional int32 o = 3; M inner_one = 4; M other = 5;
         repeated M list = 6; map<int32, M> by_id = 7; }",
    );
    let body = [nested(4, &[]), nested(6, &[16, 7]), nested(7, &[8, 3, 18, 0])].concat();
    assert_eq!(
        at(&schema, &body, "the_kind theKind n o inner_one.n other.n list[0].n list[1].n by_id.3.the_kind"),
        r#""NEW" "NEW" "0" - "0" - "7" - "NEW""#
    );
    let old = compile("message M { optional int32 a = 1; optional int32 b = 2 [default = 5]; }").unwrap();
    assert_eq!(at(&old, &[], "a b"), "- 5");
}

#[test]
fn a_message_index_counts_map_entries_only_where_the_schema_shows_them() {
    let others = "message A { int32 a = 1; } message B { int32 b = 1; }";
    let short = proto3(&format!("message M {{ map<string, string> t = 1; {others} }}"));
    let entry = "repeated TEntry t = 1; message TEntry { option map_entry = true; string key = 1; string value = 2; }";
    let long = proto3(&format!("message M {{ {entry} {others} }}"));
    let fields = |schema| [0, 2, 4].map(|index| json(schema, &[4, 0, index, 8, 1]).unwrap()).join("");
    assert_eq!([fields(&short), fields(&long)], [r#"{"a":1}{"b":1}{"b":1}"#, r#"{"a":1}{"a":1}{"b":1}"#]);
    assert_eq!(json(&long, &[&[0][..], &nested(1, b"\x0a\x01k")].concat()).unwrap(), r#"{"t":{"k":""}}"#);
    assert!(json(&short, b"\x0a\x01A").unwrap_err().contains("indexes are absent"));
}

#[test]
fn wrappers_keep_their_infinities_and_an_any_its_well_known_types() {
    let schema = proto3(
        "import 'google/protobuf/any.proto'; import 'google/protobuf/wrappers.proto';
         message M { google.protobuf.Any any = 1; repeated google.protobuf.FloatValue f = 2; }",
    );
    let of = |body: Vec<u8>| json(&schema, &[&[0][..], &body].concat());
    let float = |number: f32| nested(2, &[&[13][..], &number.to_le_bytes()].concat());
    let floats = [f32::NEG_INFINITY, f32::NAN, 0.1].map(float).concat();
    assert_eq!(of(floats).unwrap(), r#"{"f":["-Infinity","NaN",0.1]}"#);
    let any = |name: &str| of(nested(1, &[nested(1, name.as_bytes()), nested(2, &[8, 9])].concat()));
    assert_eq!(of(nested(1, &[])).unwrap(), r#"{"any":{}}"#);
    assert_eq!(
        any("x/google.protobuf.Duration").unwrap(),
        r#"{"any":{"@type":"x/google.protobuf.Duration","value":"9s"}}"#
    );
    assert_eq!(any("x/google.type.Date").unwrap(), r#"{"any":{"@type":"x/google.type.Date","year":9}}"#);
    assert!(any("x/shop.Paid").unwrap_err().contains("shop.Paid"));
}

#[test]
fn options_need_no_import_and_a_missing_type_names_the_missing_import() {
    let schema = proto3(
        "import 'validate/validate.proto'; option (unknown.file) = true;
         message M { int32 n = 1 [(confluent.field_meta) = {params: [{key: 'a', value: 'b'}]}, json_name = 'count']; }",
    );
    assert_eq!(json(&schema, &[0, 8, 2]).unwrap(), r#"{"count":2}"#);
    let refused = compile("syntax = 'proto3'; import 'a.proto'; message M { A a = 1; }");
    assert!(refused.err().unwrap().to_string().contains("were not found: a.proto"));
}

#[test]
fn an_edition_is_read_by_its_features() {
    let schema = compile(
        "// A comment.\nedition = \"2024\"; import option 'x.proto'; option features.field_presence = IMPLICIT;
         export message M { reserved old, older; option (a) = { b: [1] c { d: ';' } };
           int32 quiet = 1; int32 loud = 2 [features.field_presence = EXPLICIT];
           M inner = 3 [features = { message_encoding: DELIMITED }]; oneof o { int32 one = 4; }
           map<string, M> m = 5; repeated int32 r = 6; local enum E { Z = 0; } E e = 7; }",
    ).unwrap();
    assert_eq!(json(&schema, &[0, 8, 0, 16, 0, 27, 8, 1, 28]).unwrap(), r#"{"loud":0,"inner":{"quiet":1}}"#);
    assert_eq!(at(&schema, &[], "quiet loud one e"), r#"0 - - "Z""#);
    let plain = "edition = '2023'; message M { int32 n = 1; int32 d = 2 [default = 4]; extensions 9 to 10; }";
    let plain = compile(plain).unwrap();
    assert_eq!(json(&plain, &[0, 8, 0]).unwrap(), r#"{"n":0}"#);
    assert_eq!(at(&plain, &[], "n d"), "- 4");
}

#[test]
fn a_descriptor_that_is_not_sound_is_refused() {
    let sound =
        descriptor::from_text("a", "syntax = 'proto3'; message M { map<string, string> m = 1; }").unwrap();
    let breaks: [fn(&mut prost_types::FileDescriptorProto); 5] = [
        |file| file.syntax = Some("proto4".into()),
        |file| file.public_dependency.push(3),
        |file| file.dependency.push("registered.proto".into()),
        |file| file.message_type[0].nested_type[0].field.truncate(1),
        |file| file.message_type[0].nested_type[0].field[0].r#type = Some(1),
    ];
    for damage in breaks {
        let mut file = sound.clone();
        damage(&mut file);
        assert!(compile(&BASE64_STANDARD.encode(file.encode_to_vec())).is_err());
    }
    for before in ["", "# \"\n", "\"\n"] {
        assert!(compile(&format!("{before}message M {{ optional int32 a = 09; }}")).is_err());
    }
    assert!(compile("message é09 {}").is_err());
    assert!(compile(&"message M {".repeat(100_000)).is_err());
}

#[test]
fn a_local_file_imports_from_its_packages_root_and_errs_with_a_line() {
    let root = tempfile::tempdir().unwrap();
    let write = |name: &str, body: &str| {
        let file = root.path().join("shop/v1").join(name);
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        std::fs::write(&file, format!("syntax = 'proto3';\npackage shop.v1;\n{body}")).unwrap();
        load(&LocalSchema { file, message: None, length_prefix: false, content: None })
    };
    write("line.proto", "import 'google/type/money.proto'; message Line { google.type.Money price = 1; }")
        .unwrap();
    let order = write("order.proto", "import 'shop/v1/line.proto'; message Order { Line line = 1; }");
    assert_eq!(order.unwrap().full_name(), "shop.v1.Order");
    let error = write("bad.proto", "message M { int32 a = 1 int32 b = 2; }").unwrap_err().to_string();
    assert!(error.starts_with("bad.proto:3:"), "{error}");
}
