//! Edits to the LLVM IR of a linked object, which the verifier needs.

use std::fmt::Write;

/// Makes every undefined value in `module` zero.
///
/// The payload of a `None` is undefined, and LLVM freely spills or shifts whatever its register
/// happens to hold. The verifier refuses that if the register is unset or holds a pointer.
pub fn define_the_undefined(module: &str) -> String {
    let define = |word: &str| match word.trim_end_matches([' ', ',', ')', '\n']) {
        value @ ("undef" | "poison") => word.replace(value, "zeroinitializer"),
        _ => word.into(),
    };
    let define_line = |line: &str| -> String {
        // Instructions are indented; other lines may hold text.
        if line.starts_with(' ') {
            line.split_inclusive(' ').map(define).collect()
        } else {
            line.into()
        }
    };
    module.split_inclusive('\n').map(define_line).collect()
}

/// The programs, maps and settings that the first link left visible.
pub fn exported_symbols(module: &str) -> Vec<&str> {
    let is_visible =
        |line: &&str| !["internal ", "private ", "hidden "].iter().any(|word| line.contains(word));
    let definitions =
        module.lines().filter(|line| line.starts_with('@') || line.starts_with("define "));
    definitions
        .filter(is_visible)
        .filter_map(|line| line.split_once('@')?.1.split([' ', '(']).next())
        .collect()
}

/// Gives each function the least debug information from which LLVM makes BTF.
///
/// The kernel calls back no function that BTF does not describe. The compiler's own description
/// would be far larger, and hold the paths of this machine.
pub fn describe_functions(module: &str) -> String {
    /// Above the numbers of all other metadata.
    const FIRST: usize = 1_000_000;
    let (unit, file, signature) = (FIRST, FIRST + 1, FIRST + 2);
    let mut metadata = format!(
        "!llvm.dbg.cu = !{{!{unit}}}\n\
         !{unit} = distinct !DICompileUnit(language: DW_LANG_Rust, file: !{file}, emissionKind: FullDebug)\n\
         !{file} = !DIFile(filename: \"weir\", directory: \"\")\n\
         !{signature} = !DISubroutineType(types: !{{null}})\n"
    );
    let (mut described, mut function) = (String::new(), signature);
    for line in module.lines() {
        let name = line.split_once('@').and_then(|(_, rest)| rest.split('(').next());
        let line = match (line.strip_suffix(" {").filter(|it| it.starts_with("define ")), name) {
            (Some(head), Some(name)) => {
                function += 1;
                let name = plain_name(name);
                let _ = writeln!(
                    metadata,
                    "!{function} = distinct !DISubprogram(name: \"{name}\", scope: !{file}, file: !{file}, line: 1, type: !{signature}, \
                     spFlags: DISPFlagDefinition | DISPFlagLocalToUnit, unit: !{unit})"
                );
                format!("{head} !dbg !{function} {{")
            }
            _ if line.starts_with(' ') && line.contains(" call ") => {
                format!("{line}, !dbg !DILocation(line: 1, scope: !{function})")
            }
            _ => line.into(),
        };
        described += &(line + "\n");
    }
    described + &metadata
}

/// A name for profiles, as C would accept it.
fn plain_name(symbol: &str) -> String {
    let path = format!("{:#}", rustc_demangle::demangle(symbol));
    let is_telling = |word: &&str| {
        word.starts_with(|it: char| it.is_ascii_lowercase())
            && !word.starts_with("router_")
            && !["verifier", "callback", "closure", "maps", "packet"].contains(word)
    };
    let words = path.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    words.filter(is_telling).take(6).collect::<Vec<_>>().join("_")
}
