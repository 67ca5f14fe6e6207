//! A profile's `files`, rendered for one machine.

use firstlight_model::{DocumentTemplate, Mac, text};
use firstlight_netboot::{Role, Source};

use super::boots::Boots;
use crate::{
    error::{Code, Error},
    machines::Machine,
    membership::Urls,
};

pub enum ServedFile {
    Rendered(String),
    /// It is not text, or too large for a template. The file proxy has it at this URL.
    Elsewhere(String),
}

/// The file of that name in the profile that the machine's `boot` names.
pub async fn profile_file(
    boots: &Boots,
    machine: Machine,
    name: &str,
    urls: Urls,
) -> Result<ServedFile, Error> {
    let missing = |problem: String| Error::Refused(Code::NotFound, problem);
    let whole = machine.membership().profile();
    let whole = whole.ok_or_else(|| missing("it has no `boot` setting, and so no files".into()))?;
    let profile = &whole.profile;
    let file = whole.files.get(name).ok_or_else(|| {
        let known = whole.file_names().join(", ");
        missing(format!("profile {} has no such file; it has: {known}", profile.name))
    })?;
    let place = format!("profile {}: files.{name}", profile.name);
    let failed = |why: String| Error::Refused(Code::RenderFailed, format!("{place}: {why}"));

    let limits = boots.fleet.machines.limits;
    let mac = machine.instance().macs.first().copied().unwrap_or(Mac([0; 6]));
    let template = match &file.template {
        Some(template) => template.clone(),
        None => {
            let source = Source::parse(file.url.as_deref().unwrap_or_default());
            let file = boots.locate(&source.map_err(|error| failed(error.to_string()))?).await;
            let netboot =
                boots.netboot().ok_or_else(|| Error::unavailable("the server is stopping"))?;
            let bytes = netboot.read_file(&file, limits.document_size.0).await;
            let bytes = bytes.map_err(|error| failed(error.to_string()))?;
            match bytes.as_deref().and_then(as_text) {
                Some(text) => DocumentTemplate::new(&text),
                None => {
                    let path = netboot.file_path(mac, Role::Other, &file);
                    return Ok(ServedFile::Elsewhere(urls.server + &path));
                }
            }
        }
    };
    let image = boots.image(profile, None).await.map_err(failed)?;
    let image = boots.image_variables(image.as_deref(), mac, &urls.server);
    let render = move || {
        let membership = machine.membership();
        membership.with_variables(&urls, None, Some(&image), |it| template.render(it, &limits))
    };
    let rendered = boots.fleet.machines.cache.off_worker(render).await?;
    rendered.map(ServedFile::Rendered).map_err(|error| failed(error.to_string()))
}

/// Almost any bytes decode as UTF-16, so that takes a byte-order mark here.
fn as_text(bytes: &[u8]) -> Option<String> {
    let has_mark = matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    if bytes.contains(&0) && !has_mark {
        return None;
    }
    text::decode(bytes).ok().filter(|text| !text.contains('\0')).map(Into::into)
}
