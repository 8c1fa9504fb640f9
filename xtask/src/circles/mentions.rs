//! Finds what the syntax of one module defines, imports and mentions.

use std::collections::BTreeSet;

use proc_macro2::{Ident, Spacing, TokenStream, TokenTree};
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, ImplItem, Item, Meta, Token, UseTree};

use super::tree::{Import, Mention, Module, Visibility};

/// Fills in the items, imports and mentions of `module` from its syntax.
pub fn collect(items: &[Item], module: &mut Module) {
    for item in items {
        let head = ItemHead::of(item);
        if is_for_tests(head.attributes) {
            continue;
        }
        module.items.extend(head.name.map(|name| (text(name), head.visibility)));
        if let Item::Macro(call) = item
            && call.ident.is_none()
        {
            let defined = definitions_in(call.mac.tokens.clone());
            module.items.extend(defined.into_iter().map(|name| (name, Visibility::Exported)));
        }
        Collector { module, variables: BTreeSet::new() }.visit_item(item);
    }
}

/// Whether these attributes leave their item out of every build but that of the tests.
pub fn is_for_tests(attributes: &[Attribute]) -> bool {
    fn requires_test(condition: &Meta) -> bool {
        match condition {
            Meta::List(list) if list.path.is_ident("cfg") || list.path.is_ident("all") => list
                .parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
                .is_ok_and(|conditions| conditions.iter().any(requires_test)),
            _ => condition.path().is_ident("test"),
        }
    }
    attributes.iter().any(|it| it.path().is_ident("cfg") && requires_test(&it.meta))
}

/// What every kind of item has in front of its body.
struct ItemHead<'a> {
    attributes: &'a [Attribute],
    visibility: Visibility,
    /// The name that the item defines. A module's name is kept with the parent's children instead.
    name: Option<&'a Ident>,
}

impl<'a> ItemHead<'a> {
    fn of(item: &'a Item) -> Self {
        let named = |attributes, written, name| Self {
            attributes,
            visibility: visibility(written),
            name: Some(name),
        };
        let nameless =
            |attributes| Self { attributes, visibility: Visibility::Private, name: None };
        match item {
            Item::Const(it) => named(&it.attrs, &it.vis, &it.ident),
            Item::Enum(it) => named(&it.attrs, &it.vis, &it.ident),
            Item::Fn(it) => named(&it.attrs, &it.vis, &it.sig.ident),
            Item::Static(it) => named(&it.attrs, &it.vis, &it.ident),
            Item::Struct(it) => named(&it.attrs, &it.vis, &it.ident),
            Item::Trait(it) => named(&it.attrs, &it.vis, &it.ident),
            Item::Type(it) => named(&it.attrs, &it.vis, &it.ident),
            Item::Union(it) => named(&it.attrs, &it.vis, &it.ident),
            Item::Macro(it) => Self { name: it.ident.as_ref(), ..nameless(&it.attrs) },
            Item::Impl(it) => nameless(&it.attrs),
            Item::Mod(it) => nameless(&it.attrs),
            Item::Use(it) => nameless(&it.attrs),
            _ => nameless(&[]),
        }
    }
}

fn visibility(written: &syn::Visibility) -> Visibility {
    match written {
        syn::Visibility::Inherited => Visibility::Private,
        _ => Visibility::Exported,
    }
}

fn text(name: &Ident) -> String {
    name.unraw().to_string()
}

/// The names that follow a defining keyword in the input of a macro such as `bitflags!`.
fn definitions_in(tokens: TokenStream) -> Vec<String> {
    const KEYWORDS: [&str; 7] = ["const", "enum", "fn", "static", "struct", "trait", "type"];
    let words: Vec<_> = tokens.into_iter().map(|token| token.to_string()).collect();
    let pairs = words.iter().zip(words.iter().skip(1));
    pairs
        .filter(|(word, _)| KEYWORDS.contains(&word.as_str()))
        .map(|(_, name)| name.clone())
        .collect()
}

/// Walks one item of a module.
struct Collector<'a> {
    module: &'a mut Module,
    /// The variables that the item has bound so far, which hide any item of the same name.
    variables: BTreeSet<String>,
}

impl Collector<'_> {
    fn mention(&mut self, segments: Vec<String>, line: usize) {
        if !matches!(&segments[..], [name] if self.variables.contains(name)) {
            self.module.mentions.push(Mention { segments, line });
        }
    }

    /// Records each leaf of `tree`, whose path starts with `segments`.
    fn import(&mut self, mut segments: Vec<String>, tree: &UseTree, visibility: Visibility) {
        let (last, name, span) = match tree {
            UseTree::Path(step) => {
                segments.push(text(&step.ident));
                return self.import(segments, &step.tree, visibility);
            }
            UseTree::Group(group) => {
                for branch in &group.items {
                    self.import(segments.clone(), branch, visibility);
                }
                return;
            }
            UseTree::Name(leaf) => (Some(&leaf.ident), None, leaf.ident.span()),
            UseTree::Rename(leaf) => (Some(&leaf.ident), Some(&leaf.rename), leaf.ident.span()),
            UseTree::Glob(glob) => (None, None, glob.star_token.span),
        };
        segments.extend(last.filter(|it| *it != "self").map(text));
        let name = name.map(text).or_else(|| last.and(segments.last().cloned()));
        let path = Mention { segments, line: span.start().line };
        self.module.imports.push(Import { path, name, visibility });
    }

    /// Records the paths in the input of a macro or an attribute, which has no fixed grammar.
    fn scan(&mut self, tokens: TokenStream) {
        let tokens: Vec<_> = tokens.into_iter().collect();
        let mut rest = &tokens[..];
        while let [first, after @ ..] = rest {
            rest = match (first, after) {
                (TokenTree::Ident(start), _) => self.scan_path(start, after),
                (TokenTree::Group(group), _) => {
                    self.scan(group.stream());
                    after
                }
                (TokenTree::Literal(literal), _) => {
                    self.scan_placeholders(&literal.to_string(), literal.span().start().line);
                    after
                }
                // Two dots are a range, and what follows them may be a path.
                (_, [second, after @ ..]) if is(first, '.') && is(second, '.') => after,
                // A field, a method, a lifetime and a macro's parameter are not paths.
                (_, [TokenTree::Ident(name), after @ ..])
                    if ['.', '\'', '$'].iter().any(|&it| is(first, it)) && name != "crate" =>
                {
                    after
                }
                _ => after,
            };
        }
    }

    /// Records the path that begins with `start`, and returns the tokens that follow the path.
    fn scan_path<'t>(&mut self, start: &Ident, mut rest: &'t [TokenTree]) -> &'t [TokenTree] {
        let mut segments = vec![text(start)];
        while let [TokenTree::Punct(first), second, TokenTree::Ident(next), after @ ..] = rest
            && (first.as_char(), first.spacing()) == (':', Spacing::Joint)
            && is(second, ':')
        {
            segments.push(text(next));
            rest = after;
        }
        let is_label = matches!(rest, [TokenTree::Punct(next), ..]
            if matches!(next.as_char(), ':' | '=') && next.spacing() == Spacing::Alone);
        if segments.len() > 1 || !is_label {
            self.mention(segments, start.span().start().line);
        }
        rest
    }

    /// Records the names that a format string captures, such as `LIMIT` in `"{LIMIT:?}"`.
    fn scan_placeholders(&mut self, literal: &str, line: usize) {
        for placeholder in literal.replace("{{", "").split('{').skip(1) {
            if let Some((name, _)) = placeholder.split_once(['}', ':']) {
                self.mention(vec![name.into()], line);
            }
        }
    }
}

fn is(token: &TokenTree, sign: char) -> bool {
    matches!(token, TokenTree::Punct(it) if it.as_char() == sign)
}

impl Visit<'_> for Collector<'_> {
    fn visit_item(&mut self, item: &Item) {
        if !matches!(item, Item::Mod(_)) && !is_for_tests(ItemHead::of(item).attributes) {
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        let attributes = match item {
            ImplItem::Const(it) => &it.attrs[..],
            ImplItem::Fn(it) => &it.attrs,
            _ => &[],
        };
        if !is_for_tests(attributes) {
            self.variables.clear();
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_field(&mut self, field: &syn::Field) {
        if !is_for_tests(&field.attrs) {
            visit::visit_field(self, field);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if item.leading_colon.is_none() {
            self.import(Vec::new(), &item.tree, visibility(&item.vis));
        }
    }

    /// The value is visited first, because `let rate = rate();` calls a function.
    fn visit_local(&mut self, local: &syn::Local) {
        local.init.iter().for_each(|value| self.visit_local_init(value));
        self.visit_pat(&local.pat);
    }

    fn visit_pat_ident(&mut self, pattern: &syn::PatIdent) {
        let name = text(&pattern.ident);
        // In a pattern, only the case of a name tells a constant from a new variable.
        if name.starts_with(char::is_uppercase) {
            self.mention(vec![name], pattern.ident.span().start().line);
        } else {
            self.variables.insert(name);
        }
        visit::visit_pat_ident(self, pattern);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if let (None, Some(first)) = (&path.leading_colon, path.segments.first()) {
            let segments = path.segments.iter().map(|it| text(&it.ident)).collect();
            self.mention(segments, first.ident.span().start().line);
        }
        visit::visit_path(self, path);
    }

    /// The `super` of `pub(super)` is not a use.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.scan(call.tokens.clone());
    }

    fn visit_attribute(&mut self, attribute: &Attribute) {
        let Meta::List(list) = &attribute.meta else { return };
        self.scan(list.tokens.clone());
        // serde takes paths in strings, as in `#[serde(with = "crate::seconds")]`.
        for token in list.tokens.clone() {
            if let Ok(literal) = syn::parse2::<syn::LitStr>(token.into())
                && literal.value().contains("::")
                && let Ok(path) = literal.parse::<syn::Path>()
            {
                self.visit_path(&path);
            }
        }
    }
}
