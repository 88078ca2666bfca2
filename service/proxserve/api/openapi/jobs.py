"""Jobs in the OpenAPI document: two headers and a 202 on each route that computes, and `/jobs`."""

from proxserve.api.openapi.components import Schema, ref
from proxserve.wire.media import JSON, MSGPACK

TAG = "Jobs"

_TEXT: Schema = {"type": "string"}
_COUNT: Schema = {"type": "integer"}
_TIME: Schema = {"type": "string", "format": "date-time"}

SCHEMAS: dict[str, Schema] = {
    "Job": {
        "type": "object",
        "description": "A request that the server keeps, and runs when a worker is free.",
        "properties": {
            "id": _TEXT,
            "status": _TEXT | {"enum": ["queued", "running", "done", "failed", "cancelled"]},
            "route": _TEXT,
            **{f"{event}_at": _TIME for event in ("created", "started", "finished", "expires")},
            "progress": {
                "type": "object",
                "description": "The solver's last figures, and a cross-validation's parts.",
                "properties": {"parts": _COUNT, "parts_done": _COUNT},
                "additionalProperties": True,
            },
        },
        "required": ["id", "status", "route", "created_at"],
    }
}
PARAMETERS: dict[str, Schema] = {
    "Prefer": {
        "name": "Prefer",
        "in": "header",
        "description": "`respond-async` makes the request a job, which outlives the connection.",
        "schema": _TEXT | {"enum": ["respond-async"]},
    },
    "IdempotencyKey": {
        "name": "Idempotency-Key",
        "in": "header",
        "description": "With `Prefer`, the same key gives the same job.",
        "schema": _TEXT | {"maxLength": 255},
    },
}
# It has no typed content, or generators would make every route's reply a union with `Job`.
ACCEPTED: Schema = {
    "description": "Only with `Prefer`: the job is on disk. The body is as of `GET /jobs/{id}`.",
    "headers": {"Location": {"description": "`/jobs/{id}`", "schema": _TEXT}},
}


def as_job_too(operation: Schema) -> Schema:
    responses = operation["responses"] | {"202": {"$ref": "#/components/responses/Accepted"}}
    return operation | {
        "parameters": [{"$ref": f"#/components/parameters/{name}"} for name in PARAMETERS],
        "responses": dict(sorted(responses.items())),
    }


def never_a_job(operation: Schema) -> Schema:
    """Without what `as_job_too` added."""
    responses = {status: text for status, text in operation["responses"].items() if status != "202"}
    return {key: operation[key] for key in operation if key != "parameters"} | {
        "responses": responses
    }


def paths(errors: Schema) -> Schema:
    def reply(description: str, schema: Schema) -> Schema:
        content = {media_type: {"schema": schema} for media_type in (JSON, MSGPACK)}
        return {"description": description, "content": content}

    def operation(name: str, summary: str, responses: Schema) -> Schema:
        heading = {"operationId": name, "tags": [TAG], "summary": summary}
        return heading | {"responses": responses | errors}

    named = [{"name": "id", "in": "path", "required": True, "schema": _TEXT}]
    answer = reply("The route's own reply.", {"type": "object", "additionalProperties": True})
    return {
        "/jobs/{id}": {
            "parameters": named,
            "get": operation("get_job", "How a job stands", {"200": reply("The job.", ref("Job"))}),
            "delete": operation(
                "delete_job",
                "Stop a job, or forget a finished one",
                {"204": {"description": "Done."}},
            ),
        },
        "/jobs/{id}/result": {
            "parameters": named,
            "get": operation(
                "get_job_result",
                "What the job's route would have answered",
                {"200": answer, "202": reply("The job has not finished.", ref("Job"))},
            ),
        },
    }
