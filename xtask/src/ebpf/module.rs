//! Edits the LLVM IR of the linked eBPF programs, so that the kernel's verifier accepts them.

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

/// The names of the programs, maps and settings that are visible outside `module`. The final link
/// has to keep them visible.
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

/// Gives each function the least debug information from which LLVM makes BTF, the kernel's format
/// for type information.
///
/// The kernel calls back no function that BTF does not describe. The compiler's own description
/// would be far larger, and hold the paths of this machine.
pub fn describe_functions(module: &str) -> String {
    let mut metadata = Metadata::new();
    let (mut described, mut function) = (String::new(), 0);
    for line in module.lines() {
        let head = line.strip_suffix(" {").filter(|it| it.starts_with("define "));
        let signature = line.split_once('@').and_then(|(_, rest)| rest.split_once('('));
        let line = match (head, signature) {
            (Some(head), Some((name, arguments))) => {
                function = metadata.function(name, arguments);
                format!("{head} !dbg !{function} {{")
            }
            _ if line.starts_with(' ') && line.contains(" call ") => {
                format!("{line}, !dbg !DILocation(line: 1, scope: !{function})")
            }
            _ => line.into(),
        };
        described += &(line + "\n");
    }
    described + &metadata.text
}

/// The debug information that is added to a module.
struct Metadata {
    text: String,
    /// The number of the next node.
    next: usize,
}

impl Metadata {
    /// The number of the first added node, which describes the source file. It is above the numbers
    /// of all the module's own metadata.
    const FILE: usize = 1_000_000;
    const UNIT: usize = Self::FILE + 1;
    /// The prefix that router-common's `verified_apart!` gives to the names of global functions.
    const GLOBAL: &str = "apart_";
    /// The prefixes that router-ebpf's `stages!` gives to the names of global functions, each with the type
    /// of the context that is their first argument. Their other arguments are numbers.
    const STAGES: [(&str, &str); 2] = [("apart_xdp_", "xdp_md"), ("apart_tc_", "__sk_buff")];

    fn new() -> Self {
        let (file, unit) = (Self::FILE, Self::UNIT);
        let mut metadata = Self { text: format!("!llvm.dbg.cu = !{{!{unit}}}\n"), next: file };
        metadata.add(r#"!DIFile(filename: "weir", directory: "")"#);
        metadata.add(&format!("distinct !DICompileUnit(language: DW_LANG_Rust, file: !{file}, emissionKind: FullDebug)"));
        metadata
    }

    /// Adds a node, and returns its number.
    fn add(&mut self, node: &str) -> usize {
        let _ = writeln!(self.text, "!{} = {node}", self.next);
        self.next += 1;
        self.next - 1
    }

    /// Describes a pointer to a structure with this `name` and size, and returns a reference to its node.
    fn pointer(&mut self, name: &str, bytes: usize) -> String {
        let bits = 8 * bytes;
        let memory = self.add(&format!(
            r#"!DICompositeType(tag: DW_TAG_structure_type, name: "{name}", size: {bits}, elements: !{{}})"#
        ));
        let pointer =
            format!("!DIDerivedType(tag: DW_TAG_pointer_type, baseType: !{memory}, size: 64)");
        format!("!{}", self.add(&pointer))
    }

    /// Describes the function `name`, and returns the number of its node. `arguments` is the rest
    /// of the function's `define` line.
    ///
    /// The kernel verifies a global function apart from its callers. For that, the kernel has to
    /// know only that the result is a number, and how much memory each argument points to.
    fn function(&mut self, name: &str, arguments: &str) -> usize {
        let (file, unit, is_global) = (Self::FILE, Self::UNIT, name.starts_with(Self::GLOBAL));
        let (mut types, mut variables) = (vec!["null".to_string()], Vec::new());
        if is_global {
            let number =
                self.add(r#"!DIBasicType(name: "u64", size: 64, encoding: DW_ATE_unsigned)"#);
            types[0] = format!("!{number}");
            if let Some((_, context)) = Self::STAGES.iter().find(|(it, _)| name.starts_with(it)) {
                types.push(self.pointer(context, 0));
                types.extend(arguments.matches(" %").skip(1).map(|_| format!("!{number}")));
            }
            let sizes = arguments.split("dereferenceable_or_null(").skip(1);
            for bytes in sizes.filter_map(|rest| rest.split(')').next()?.parse::<usize>().ok()) {
                types.push(self.pointer(&format!("bytes_{bytes}"), bytes));
            }
        }
        // Each argument needs a name, and refers to its function, which comes right after them.
        let function = self.next + types.len() - 1;
        for (place, kind) in types.iter().enumerate().skip(1) {
            let variable = format!(
                r#"!DILocalVariable(name: "argument_{place}", arg: {place}, scope: !{function}, type: {kind})"#
            );
            variables.push(format!("!{}", self.add(&variable)));
        }
        let (name, types, variables) = (plain_name(name), types.join(", "), variables.join(", "));
        let linkage = if is_global { "" } else { " | DISPFlagLocalToUnit" };
        self.add(&format!(
            "distinct !DISubprogram(name: \"{name}\", scope: !{file}, file: !{file}, line: 1, \
             type: !DISubroutineType(types: !{{{types}}}), retainedNodes: !{{{variables}}}, \
             spFlags: DISPFlagDefinition{linkage}, unit: !{unit})"
        ))
    }
}

/// Shortens a mangled Rust symbol to a C identifier, which is the name that profiles show.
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
