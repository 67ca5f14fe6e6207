//! The OpenAPI description. Each kind's part of it is made from the table of kinds.

use firstlight_fleet::forms::StatusForm;
use firstlight_model::{KINDS, Profile, ResourceKind};
use serde_json::{Value, json};
use utoipa::{
    IntoParams, OpenApi, PartialSchema,
    openapi::security::{Http, HttpAuthScheme, SecurityScheme},
};

use super::{
    apply::{self, WrittenObject},
    boot, catalog, events, explain, export, install, instances, limits, list,
    request::Conditions,
    views,
};

#[derive(OpenApi)]
#[openapi(
    info(title = "Firstlight admin API", description = "One record per machine."),
    paths(
        list::list,
        instances::read,
        instances::put,
        instances::patch,
        instances::delete,
        instances::ticket,
        instances::create,
        boot::arm,
        boot::cancel,
        install::install,
        install::prepare,
        install::log,
        views::views,
        events::list_events,
        events::list_strangers,
        explain::explain,
        catalog::list_catalog,
        limits::read_limits,
        apply::apply,
        export::export,
    ),
    components(schemas(Profile, WrittenObject)),
    security(("bearer" = []))
)]
struct Description;

pub(super) fn description() -> Value {
    let mut description = Description::openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    description.components.get_or_insert_default().add_security_scheme("bearer", bearer);
    let mut description = json!(description);
    // The model's `Status` has the same name, and only the fields that every release gives.
    description["components"]["schemas"]["Status"] = json!(StatusForm::schema());
    for kind in KINDS {
        add_schemas(&mut description["components"]["schemas"], kind);
        add_paths(&mut description["paths"], kind);
    }
    description
}

fn add_schemas(schemas: &mut Value, kind: &ResourceKind) {
    let list = |name: &str| json!({"type": "array", "items": reference(name)});
    let name = capitalized(kind.singular);
    schemas[&name] = (kind.schema)();
    schemas[&name]["properties"]["status"] = json!({
        "type": "object",
        "readOnly": true,
        "description": "Given with `?status=true`. By it, a stale edit of this copy is noticed.",
    });
    schemas[capitalized(kind.plural)] = json!({"type": "object", "required": [kind.plural], "properties": {kind.plural: list(&name)}});
    schemas["Manifest"]["properties"][kind.plural] = list(&name);
    schemas["Report"]["properties"][kind.plural] = list("WrittenProfile");
}

fn add_paths(paths: &mut Value, kind: &ResourceKind) {
    let ResourceKind { singular, plural, .. } = kind;
    let body = |name: &str| json!({"application/json": {"schema": reference(&capitalized(name))}});
    let one = |description: &str| {
        let headers = json!({"ETag": {"schema": {"type": "string"}}});
        json!({"description": description, "headers": headers, "content": body(singular)})
    };
    let operation = |id: String, summary: String, parameters: Vec<Value>, mut responses: Value| {
        responses["4XX"] = json!({"description": "Refused", "content": body("problem")});
        json!({"tags": [plural], "operationId": id, "summary": summary,
               "parameters": parameters, "responses": responses})
    };
    let name =
        json!({"name": "name", "in": "path", "required": true, "schema": {"type": "string"}});
    let status = json!({"name": "status", "in": "query", "required": false,
                        "description": "Add each record's `status`.", "schema": {"type": "boolean"}});
    let conditions = Conditions::into_params(|| None).into_iter().map(|condition| json!(condition));
    let for_write: Vec<_> = [name.clone()].into_iter().chain(conditions).collect();

    paths[format!("/admin/v1/{plural}")]["get"] = operation(
        format!("list_{plural}"),
        format!("List every {singular}, in order of name"),
        vec![status.clone()],
        json!({"200": {"description": format!("The {plural}"), "content": body(plural)}}),
    );
    let item = &mut paths[format!("/admin/v1/{plural}/{{name}}")];
    item["get"] = operation(
        format!("read_{singular}"),
        format!("Read a {singular}"),
        vec![name, status],
        json!({"200": one(&format!("The {singular}"))}),
    );
    item["put"] = operation(
        format!("put_{singular}"),
        format!("Create or replace a {singular}"),
        for_write.clone(),
        json!({"200": one("Replaced"), "201": one("Created")}),
    );
    item["put"]["requestBody"] = json!({"required": true, "content": body(singular)});
    item["delete"] = operation(
        format!("delete_{singular}"),
        format!("Delete a {singular} that nothing names"),
        for_write,
        json!({"204": {"description": "Deleted"}}),
    );
}

fn reference(schema: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{schema}")})
}

fn capitalized(word: &str) -> String {
    let mut letters = word.chars();
    letters.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(letters).collect()
}
