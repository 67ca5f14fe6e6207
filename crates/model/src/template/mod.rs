//! Templates of whole documents, in Jinja's language: userdata, vendordata and a profile's files.

pub(crate) mod lint;
mod literals;
mod quoting;
mod structure;
pub(crate) mod variables;

#[cfg(test)]
mod tests;

use std::{
    fmt,
    sync::{Arc, LazyLock, OnceLock, atomic::Ordering::Relaxed},
};

use minijinja::{
    Environment, ErrorKind, UndefinedBehavior, Value,
    machinery::{Instruction, get_compiled_template},
    syntax::SyntaxConfig,
};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
pub use variables::Variables;

use self::{
    literals::Marked,
    quoting::{PASS, Pass},
    variables::{FILES, IMAGE, METADATA_URL, Reads, SERVER_URL},
};
use crate::{FieldError, Instance, Limits, fields};

/// MiniJinja charges one unit for an instruction, and one for each 64 bytes that it makes. So a
/// run ends within some tens of milliseconds, and 32 MB.
const FUEL: u64 = 500_000;
/// Without an extension, by which MiniJinja would choose to escape for HTML.
const NAME: &str = "document";

static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    let syntax = SyntaxConfig::builder().keep_trailing_newline(true).build();
    environment.set_syntax(syntax.unwrap_or_default());
    // An undefined value may be tested with `if`, and used in no other way.
    environment.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    environment.set_fuel(Some(FUEL));
    environment.set_debug(false);
    quoting::install(&mut environment);
    environment
});

/// A template's text. It is compiled when first used, so that a stored one always opens.
#[derive(Clone)]
pub struct DocumentTemplate(Arc<Source>);

struct Source {
    text: String,
    compiled: OnceLock<Result<Compiled, RenderError>>,
}

struct Compiled {
    environment: Environment<'static>,
    marked: Marked,
    reads: Reads,
}

/// Why a template gives no document. It never quotes a value, since that may be a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{problem}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct RenderError {
    line: Option<usize>,
    problem: String,
}

impl RenderError {
    fn of_whole(problem: impl fmt::Display) -> Self {
        Self { line: None, problem: problem.to_string() }
    }

    /// The template's line that a [`FieldError`] made from one of these names.
    pub fn line_in(error: &FieldError) -> Option<usize> {
        error.problem.strip_prefix("line ")?.split_once(": ")?.0.parse().ok()
    }
}

impl DocumentTemplate {
    /// Drops a byte-order mark, and reads CRLF as LF, as Jinja does.
    pub fn new(text: &str) -> Self {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        Self(Arc::new(Source { text, compiled: OnceLock::new() }))
    }

    pub fn text(&self) -> &str {
        &self.0.text
    }

    /// Refuses a template whose own text is at fault, whatever a machine's record holds.
    pub fn check(&self, field: &str, limits: &Limits) -> Result<(), FieldError> {
        limits.check_size(field, self.text().as_bytes())?;
        let compiled = self.compiled().map_err(|error| FieldError::new(field, error))?;
        let instance = Instance { name: Some("x".into()), ..Instance::default() };
        let sample = Variables { instance: Some(&instance), ..Variables::default() };
        match compiled.run(&sample, Arc::default()) {
            Err(error) if lint::is_fault_of_the_text(error.kind()) => {
                Err(FieldError::new(field, compiled.explain(&error, self.text())))
            }
            _ => Ok(()),
        }
    }

    /// As [`Self::check`], for userdata or vendordata, which belong to no profile.
    pub(crate) fn check_as_userdata(&self, field: &str, limits: &Limits) -> Result<(), FieldError> {
        self.check(field, limits)?;
        if self.has_image() {
            return Err(FieldError::new(field, "only a profile's cmdline and files have `image`"));
        }
        Ok(())
    }

    /// Whether the result depends on how its reader reached the server.
    pub fn has_urls(&self) -> bool {
        [METADATA_URL, SERVER_URL, FILES].into_iter().any(|variable| self.reads(variable))
    }

    pub fn has_image(&self) -> bool {
        self.reads(IMAGE)
    }

    /// The names in each `files.NAME`.
    pub(crate) fn named_files(&self) -> &[String] {
        self.compiled().map_or(&[], |compiled| compiled.reads.members(FILES))
    }

    pub fn render(&self, machine: &Variables<'_>, limits: &Limits) -> Result<String, RenderError> {
        let compiled = self.compiled()?;
        let run =
            |pass| compiled.run(machine, pass).map_err(|it| compiled.explain(&it, self.text()));
        let is_script = self.is_script();
        let pass = Arc::new(Pass { is_script, ..Pass::default() });
        let document = run(pass.clone())?;
        limits
            .check_size("", document.as_bytes())
            .map_err(|error| RenderError::of_whole(format!("its result of {error}")))?;
        if pass.has_quoted.load(Relaxed) && !is_script {
            let meant = run(Arc::new(Pass { uses_placeholders: true, ..Pass::default() }))?;
            structure::check(&document, &meant).map_err(RenderError::of_whole)?;
        }
        Ok(document)
    }

    fn is_script(&self) -> bool {
        self.text().trim_start_matches("## template: jinja\n").starts_with("#!")
    }

    fn reads(&self, variable: &str) -> bool {
        self.compiled().is_ok_and(|compiled| compiled.reads.has(variable))
    }

    fn compiled(&self) -> Result<&Compiled, RenderError> {
        self.0.compiled.get_or_init(|| Compiled::new(self.text())).as_ref().map_err(Clone::clone)
    }
}

impl Compiled {
    fn new(text: &str) -> Result<Self, RenderError> {
        let environment = ENVIRONMENT.clone();
        let marked = Marked::new(text, environment.syntax().clone());
        let mut compiled = Self { environment, marked, reads: Reads::default() };
        let added = compiled.environment.add_template_owned(NAME, compiled.marked.source.clone());
        let template = added.and_then(|()| compiled.environment.get_template(NAME));
        let template = template.map_err(|error| compiled.explain(&error, text))?;

        let program = &get_compiled_template(&template).instructions;
        let instructions = lint::listed(program);
        let finding = lint::unknown_name(&compiled.environment, &instructions)
            .or_else(|| lint::misuse(&compiled.environment, &instructions))
            .or_else(|| autoescape(&instructions));
        if let Some((index, problem)) = finding {
            return Err(RenderError { line: program.get_line(index), problem });
        }
        let reads = Reads::of(&instructions);
        Ok(Self { reads, ..compiled })
    }

    fn run(&self, machine: &Variables<'_>, pass: Arc<Pass>) -> Result<String, minijinja::Error> {
        let mut context = self.reads.values(machine);
        context.push((PASS, Value::from_dyn_object(pass)));
        self.environment.get_template(NAME)?.render(Value::from_pairs(context))
    }

    fn explain(&self, error: &minijinja::Error, text: &str) -> RenderError {
        let problem = match error.kind() {
            ErrorKind::UndefinedError => {
                "this machine has no such value; give it one, or add `| default(…)`".to_owned()
            }
            ErrorKind::OutOfFuel => "rendering takes too many steps, or too much memory".to_owned(),
            kind => error.detail().map_or_else(|| kind.to_string(), str::to_owned),
        };
        let offset = error.range().map(|range| self.marked.original_offset(range.start));
        let problem = match offset.and_then(|offset| tag_around(text, offset)) {
            Some(tag) => format!("{tag}: {problem}"),
            None => problem,
        };
        RenderError { line: error.line(), problem }
    }
}

/// Inside that block, Jinja's filters would trust whatever they had escaped for HTML.
fn autoescape(instructions: &[&Instruction]) -> Option<lint::Finding> {
    let mut numbered = (0..).zip(instructions);
    let (index, _) = numbered.find(|(_, it)| matches!(it, Instruction::PushAutoEscape))?;
    Some((index, "`autoescape` is not supported; use `| tojson` or `| shell_quote`".to_owned()))
}

/// The `{{ … }}` or `{% … %}` that holds this byte, if it is on one line.
fn tag_around(text: &str, offset: usize) -> Option<&str> {
    let before = text.get(..offset)?;
    let start = before.rfind("{{").max(before.rfind("{%"))?;
    let close = if text[start..].starts_with("{{") { "}}" } else { "%}" };
    let tag = &text[start..start + text[start..].find(close)? + close.len()];
    (start + tag.len() > offset && !tag.contains('\n')).then_some(tag)
}

impl PartialEq for DocumentTemplate {
    fn eq(&self, other: &Self) -> bool {
        self.text() == other.text()
    }
}

impl Eq for DocumentTemplate {}

/// Leaves the text out, since it may hold a secret.
impl fmt::Debug for DocumentTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DocumentTemplate").finish_non_exhaustive()
    }
}

impl Serialize for DocumentTemplate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.text())
    }
}

impl<'de> Deserialize<'de> for DocumentTemplate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        fields::with(deserializer, fields::document).map(|text| Self::new(&text))
    }
}
