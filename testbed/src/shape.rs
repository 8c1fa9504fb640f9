//! The shape of JSON output: which fields it has, and of which types.
//!
//! A script that reads a released report keeps working for as long as the report's shape only grows.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

/// A list whose entries are told apart by the value of one field.
struct TaggedList {
    name: &'static str,
    tag: &'static str,
}

/// Each BPF map has fields of its own in `show maps`, and scripts pick drop counters by reason.
const TAGGED_LISTS: [TaggedList; 2] =
    [TaggedList { name: "maps", tag: "map" }, TaggedList { name: "drops", tag: "reason" }];

/// The type of a JSON value other than null.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Type {
    Boolean,
    Integer,
    Float,
    String,
    List,
    Object,
}

/// The types that have been seen at each path, such as `streams[].outputs[].pin`. A field that has
/// only ever been null has a path and no type.
#[derive(Clone, Debug, Default)]
pub struct Shape(BTreeMap<String, BTreeSet<Type>>);

impl Shape {
    /// Adds one sample of the report called `name`. Returns whether the shape has grown.
    pub fn add(&mut self, name: &str, sample: &Value) -> bool {
        let mut has_grown = !self.has(name);
        let kind = match sample {
            Value::Null => None,
            Value::Bool(_) => Some(Type::Boolean),
            Value::Number(number) if number.is_f64() => Some(Type::Float),
            Value::Number(_) => Some(Type::Integer),
            Value::String(_) => Some(Type::String),
            Value::Array(entries) => {
                let list = TAGGED_LISTS.iter().find(|it| name.ends_with(&format!(".{}", it.name)));
                for entry in entries {
                    let tag = list.and_then(|list| entry[list.tag].as_str()).unwrap_or_default();
                    has_grown |= self.add(&format!("{name}[{tag}]"), entry);
                }
                Some(Type::List)
            }
            Value::Object(fields) => {
                for (field, value) in fields {
                    has_grown |= self.add(&format!("{name}.{field}"), value);
                }
                Some(Type::Object)
            }
        };
        let types = self.0.entry(name.into()).or_default();
        kind.is_some_and(|kind| types.insert(kind)) || has_grown
    }

    /// Whether any sample has had something at `path`, even if only null.
    pub fn has(&self, path: &str) -> bool {
        self.0.contains_key(path)
    }

    /// Whether any sample has had something other than null at `path`.
    pub fn has_value(&self, path: &str) -> bool {
        self.0.get(path).is_some_and(|types| !types.is_empty())
    }

    /// How many different paths the samples have had.
    pub fn fields(&self) -> usize {
        self.0.len()
    }

    /// One line for each field of `released` that this shape lacks, or has with another type.
    pub fn breaks(&self, released: &Self) -> Vec<String> {
        let compare = |(path, old): (&String, &BTreeSet<Type>)| match self.0.get(path) {
            None => Some(format!("{path} is missing")),
            Some(_) if old.is_empty() => None,
            Some(new) if new.is_empty() => Some(format!("{path} was {old:?}, and is always null")),
            Some(new) => {
                (!new.is_subset(old)).then(|| format!("{path} was {old:?}, and is {new:?}"))
            }
        };
        released.0.iter().filter_map(compare).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn breaks(released: &Value, samples: &[Value]) -> Vec<String> {
        let (mut old, mut new) = (Shape::default(), Shape::default());
        old.add("it", released);
        samples.iter().for_each(|sample| _ = new.add("it", sample));
        new.breaks(&old)
    }

    #[test]
    fn new_fields_and_other_values_break_nothing() {
        let released = json!({ "rows": [{ "rate": 1, "pin": null }], "name": "a" });
        let present = json!({ "rows": [{ "rate": 2, "pin": 3, "cut": true }], "name": "b" });
        assert_eq!(breaks(&released, &[present]), [""; 0]);
    }

    #[test]
    fn a_field_that_is_gone_or_has_another_type_is_a_break() {
        let released = json!({ "rows": [{ "rate": 1, "pin": null }] });
        for (row, expected) in [
            (json!({ "rate": 1 }), "it.rows[].pin is missing"),
            (json!({ "speed": 1, "pin": 1 }), "it.rows[].rate is missing"),
            (json!({ "rate": "1", "pin": 1 }), "it.rows[].rate was {Integer}, and is {String}"),
            (json!({ "rate": 1.0, "pin": 1 }), "it.rows[].rate was {Integer}, and is {Float}"),
            (json!({ "rate": null, "pin": 1 }), "it.rows[].rate was {Integer}, and is always null"),
        ] {
            assert_eq!(breaks(&released, &[json!({ "rows": [row] })]), [expected]);
        }
        assert_eq!(breaks(&released, &[json!({ "rows": [] })]).len(), 3);
    }

    #[test]
    fn a_later_sample_can_supply_a_field_but_cannot_hide_a_wrong_type() {
        assert_eq!(breaks(&json!([1]), &[json!([]), json!([null]), json!([2])]), [""; 0]);
        assert_eq!(breaks(&json!([1]), &[json!(["2"]), json!([2])]).len(), 1);
    }

    #[test]
    fn the_field_of_one_map_does_not_stand_in_for_that_of_another() {
        let released = json!({ "maps": [{ "map": "A", "bytes": 1 }, { "map": "B", "bytes": 1 }] });
        let present = json!({ "maps": [{ "map": "A", "bytes": 1 }, { "map": "B" }] });
        assert_eq!(breaks(&released, &[present]), ["it.maps[B].bytes is missing"]);
    }

    #[test]
    fn only_a_new_path_or_type_makes_a_shape_grow() {
        let mut shape = Shape::default();
        let samples = [json!({ "a": null }), json!({ "a": 1 }), json!({ "a": 2 }), json!({})];
        assert_eq!(samples.map(|sample| shape.add("it", &sample)), [true, true, false, false]);
    }
}
