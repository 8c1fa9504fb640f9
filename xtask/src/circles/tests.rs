//! Small crates with a planted circle of each kind, and crates that only look as if they had one.

use anyhow::Result;
use xshell::Shell;

use super::tree::ModuleTree;
use super::{graph, sources};

/// Reads a crate from pairs of a file's name and the file's text. The root is `lib.rs`.
fn read(files: &[(&str, &str)]) -> Result<ModuleTree> {
    let shell = Shell::new()?;
    let folder = shell.create_temp_dir()?;
    for (name, text) in files {
        shell.write_file(folder.path().join(name), text)?;
    }
    sources::read("sample", &folder.path().join("lib.rs"), folder.path())
}

/// The members of each circle in a crate of these files.
fn circles_in(files: &[(&str, &str)]) -> Vec<String> {
    let tree = read(files).unwrap();
    graph::circles(&tree).iter().map(|it| Vec::from_iter(it.members()).join(" ")).collect()
}

/// The members of each circle in a crate of one file.
fn circles(source: &str) -> Vec<String> {
    circles_in(&[("lib.rs", source)])
}

/// The circles in a crate whose module `a` uses `b`, and whose module `b` holds `code`.
fn circles_with(code: &str) -> Vec<String> {
    circles(&format!(
        "pub use self::a::{{A as Renamed, make}};
        pub use self::a::*;
        mod a {{
            use crate::b::B;
            pub struct A;
            pub const LIMIT: u8 = 1;
            pub fn make() {{}}
            fn hidden() {{}}
            bitflags! {{ pub struct Flags: u8 {{}} }}
            quantity!(Rate);
        }}
        mod b {{ pub struct B; {code} }}"
    ))
}

#[test]
fn every_way_of_naming_an_item_closes_a_circle() {
    for code in [
        "use crate::a::A;",
        "use super::{a::{self, A as _}};",
        "use crate::a; fn f() { a::make() }",
        "use crate::a::{self as other}; fn f(_: other::A) {}",
        "use crate::a::*;",
        "fn f() { use crate::a::A; }",
        "fn f() -> Vec<crate::a::A> {}",
        "fn f() { self::super::a::A::new() }",
        "impl From<B> for crate::a::A {}",
        "use crate::Renamed;",
        "use crate::LIMIT;",
        "use crate::Flags;",
        "use crate::a::Rate;",
        "pub use crate::a::A; fn f(_: A) {}",
        "use super::*; fn f() { let make = make(); }",
        "use super::*; fn f(n: u8) { match n { LIMIT => {} } }",
        "use super::*; fn f() { println!(\"{LIMIT:?}\") }",
        "use super::*; fn f() { vec![0..LIMIT] }",
        "fn f() { assert!([(1, crate::a::LIMIT)].is_empty()) }",
        "macro_rules! m { () => { $crate::a::make() } }",
        "struct S { #[arg(value_parser = crate::a::make)] n: u8 }",
        "struct S { #[serde(default = \"crate::a::make\")] n: u8 }",
        "#[cfg(not(test))] use crate::a::A;",
        "#[cfg(any(test, unix))] use crate::a::A;",
        "mod inner { use super::super::a::A; }",
    ] {
        assert_eq!(circles_with(code), ["a b"], "{code}");
    }
}

#[test]
fn what_is_not_a_use_closes_no_circle() {
    for code in [
        "",
        "pub use crate::a::A;",
        "pub(crate) use crate::a::*;",
        "/// See [`crate::a::A`].\nfn f() { let _ = \"crate::a::A\"; }",
        "#[cfg(test)] use crate::a::A;",
        "#[cfg(all(unix, test))] mod tests { use crate::a::A; }",
        "impl B { #[cfg(test)] fn f(_: crate::a::A) {} }",
        "use super::*; struct A; fn f(_: A) {}",
        "use super::*; use other::A; fn f(_: A) {}",
        "use super::*; fn f(make: u8, a: u8) { g(make, a); println!(\"{make}\", a) }",
        "use super::*; fn f(b: B) { assert!(b.make(), S { make: 1 }) }",
        "use super::*; fn f() { make::from_another_crate(); hidden() }",
    ] {
        assert_eq!(circles_with(code), [""; 0], "{code}");
    }
}

#[test]
fn a_long_circle_is_found_without_the_modules_that_only_touch_it() {
    let source = "mod above { use crate::a::X; }
        mod a { pub struct X(crate::b::X, crate::below::X); }
        mod b { pub struct X(crate::c::X); }
        mod c { pub struct X(crate::a::X); }
        mod below { pub struct X(crate::d::X); }
        mod d { pub struct X(crate::below::X); }";
    assert_eq!(circles(source), ["a b c", "below d"]);
}

#[test]
fn a_folder_counts_as_one() {
    let source = "mod folder { pub mod low { pub struct X; } mod high { use crate::other::Y; } }
        mod other { pub struct Y(crate::folder::low::X); }";
    assert_eq!(circles(source), ["folder other"]);
}

#[test]
fn a_parent_and_its_child_may_not_both_use_the_other() {
    let child = "pub struct Shared; mod child { pub struct C(super::Shared); }";
    assert_eq!(circles(&format!("{child} pub use self::child::C;")), [""; 0]);
    assert_eq!(
        circles(&format!("{child} pub use self::child::C; fn f(_: C) {{}}")),
        ["child self"]
    );
    assert_eq!(circles(&format!("{child} fn f(_: child::C) {{}}")), ["child self"]);
    let through_sibling =
        format!("{child} mod mid {{ pub struct M(crate::child::C); }} use mid::M;");
    assert_eq!(circles(&through_sibling), ["child mid self"]);
}

#[test]
fn a_name_that_the_parent_only_passes_on_is_not_the_parents() {
    let source = "pub use self::low::L; fn f(_: high::H) {}
        mod low { pub struct L; }
        mod high { pub struct H(super::L); }";
    assert_eq!(circles(source), [""; 0]);
}

#[test]
fn globs_that_import_each_other_come_to_an_end() {
    let source =
        "mod a { pub use crate::b::*; fn f(_: Unknown) {} } mod b { pub use crate::a::*; }";
    assert_eq!(circles(source), [""; 0]);
}

#[test]
fn only_the_compat_file_beside_the_root_is_exempt() {
    let (root, text) = ("mod compat; pub struct New(compat::Old);", "pub struct Old(crate::New);");
    assert_eq!(circles_in(&[("lib.rs", root), ("compat.rs", text)]), [""; 0]);
    assert_eq!(circles_in(&[("lib.rs", root), ("compat/mod.rs", text)]), ["compat self"]);
}

#[test]
fn the_report_gives_the_file_line_and_name_of_each_edge() {
    let tree = read(&[
        ("lib.rs", "mod outer;"),
        ("outer.rs", "mod a; #[path = \"elsewhere.rs\"] mod b; #[cfg(test)] mod absent;"),
        ("outer/a/mod.rs", "pub struct A;\nuse super::b::{\n    B,\n};\nfn f(_: B) {}"),
        ("elsewhere.rs", "\npub struct B(super::a::A);"),
    ])
    .unwrap();
    let report: Vec<_> = graph::circles(&tree).iter().map(ToString::to_string).collect();
    let expected = "A circle in sample::outer: a, b
  a -> b
    outer/a/mod.rs:3: B
  b -> a
    elsewhere.rs:2: A
";
    assert_eq!(report, [expected]);
}

#[test]
fn sources_that_cannot_be_read_are_an_error() {
    let error = |source| read(&[("lib.rs", source)]).err().unwrap().to_string();
    assert_eq!(error("mod absent;"), "lib.rs declares `mod absent`, which has no file");
    assert_eq!(error("#[path = \"lib.rs\"] mod again;"), "lib.rs includes itself");
    assert!(error("\nfn 1() {}").starts_with("lib.rs:2: "));
}
