//! The text of a config file, and error messages that point at a line of that text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Error, Result, anyhow, bail};
use encoding_rs::{Encoding, UTF_8};
use toml::Spanned;

use super::values;

const MAX_SIZE: u64 = 16 << 20;
/// The most characters of a faulty line that an error message shows.
const SHOWN: usize = 100;

/// The name and the decoded text of a config file or a group file.
pub struct Source {
    name: String,
    text: String,
    /// Whether weir has written the text, so that its lines mean nothing to the user.
    is_generated: bool,
}

/// Something that is wrong in a file.
pub struct Mistake {
    /// The byte of the text at which the mistake is. `None` blames the file as a whole.
    offset: Option<usize>,
    /// What is wrong, and the cure.
    problem: String,
}

impl Mistake {
    pub fn at<T>(value: &Spanned<T>, problem: impl Into<String>) -> Self {
        Self { offset: Some(value.span().start), problem: problem.into() }
    }

    pub fn anywhere(problem: &str) -> Self {
        Self { offset: None, problem: problem.into() }
    }
}

impl From<toml::de::Error> for Mistake {
    /// Adds a cure to the messages of the parser that have none.
    fn from(error: toml::de::Error) -> Self {
        let message = error.message();
        let mut quoted = message.split('`').skip(1).step_by(2);
        let problem = match quoted.next() {
            Some(key) if message.starts_with("unknown field") => {
                format!("unknown key `{key}`; {}", values::choices(key, quoted))
            }
            Some(key) if message.starts_with("missing field") => {
                format!("this table has no `{key}`; add one")
            }
            _ if message == "invalid type: map, expected a sequence" => {
                "this table can occur many times; write its name in double brackets".into()
            }
            _ if message.ends_with("expected a sequence") => {
                "this key takes a list; write its values in square brackets".into()
            }
            _ => message.into(),
        };
        Self { offset: error.span().map(|span| span.start), problem }
    }
}

impl Source {
    pub fn read(path: &Path) -> Result<Self> {
        Self::decode(path.display().to_string(), &read_bytes(path)?)
    }

    /// Reads another program's file, whose comments may be in any code page. What is not UTF-8 becomes
    /// the replacement character.
    pub fn read_foreign(path: &Path) -> Result<Self> {
        let (source, _) = Self::decode_lossy(path.display().to_string(), &read_bytes(path)?);
        source.refuse(|c| c == '\0')
    }

    /// Text that weir has written from what the user knows as `name`.
    pub fn generated(name: &str, text: String) -> Self {
        Self { name: name.into(), text, is_generated: true }
    }

    /// Decodes UTF-8, or whatever a byte-order mark says.
    pub fn decode(name: String, bytes: &[u8]) -> Result<Self> {
        let (source, is_damaged) = Self::decode_lossy(name, bytes);
        source.refuse(|c| c == '\0' || is_damaged && c == char::REPLACEMENT_CHARACTER)
    }

    /// Also returns whether any bytes could not be decoded.
    fn decode_lossy(name: String, bytes: &[u8]) -> (Self, bool) {
        let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
        let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        (Self { name, text, is_generated: false }, is_damaged)
    }

    /// Fails if the text has a character that shows it to be in another encoding.
    fn refuse(self, is_foreign: impl Fn(char) -> bool) -> Result<Self> {
        if let Some(offset) = self.text.find(is_foreign) {
            bail!("{}: this is not UTF-8 text; save the file as UTF-8", self.place(offset));
        }
        Ok(self)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    fn line_of(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }

    /// The file and line of the byte at `offset`.
    pub fn place(&self, offset: usize) -> String {
        if self.is_generated {
            return self.name.clone();
        }
        format!("{}:{}", self.name, self.line_of(offset) + 1)
    }

    /// The error for a mistake, with the name of the file and the faulty line.
    pub fn explain(&self, Mistake { offset, problem }: &Mistake) -> Error {
        let Some(offset) = *offset else { return anyhow!("{}: {problem}", self.name) };
        let line = self.text.lines().nth(self.line_of(offset)).unwrap_or_default().trim();
        let hint = if line.contains(['“', '”', '‘', '’']) {
            "; use straight quotes (\")"
        } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
            "; the line holds a space that is not a plain one, so retype it"
        } else {
            ""
        };
        let line: String = line.chars().take(SHOWN).collect();
        anyhow!("{}: {problem}{hint}\n    {line}", self.place(offset))
    }
}

fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let (name, mut bytes) = (path.display(), Vec::new());
    File::open(path)
        .and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}; check the path"))?;
    if bytes.len() as u64 > MAX_SIZE {
        bail!("{name} is larger than any config; check the path");
    }
    Ok(bytes)
}
