"""The `proxserve` command."""

import argparse
import contextlib
import importlib.util
import json
import os
import sys
import tempfile
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError

from proxserve import __version__
from proxserve.runtime import logs
from proxserve.runtime.machine import blas_environment
from proxserve.runtime.nursery import Nursery
from proxserve.runtime.settings import PREFIX, Settings, shown_default


def _flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="proxserve", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"proxserve {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    openapi = commands.add_parser("openapi", help="print the OpenAPI document")
    openapi.add_argument("--plain", action="store_true", help="with no unions, for Go and Java")
    serve = commands.add_parser(
        "serve",
        help="start the service",
        epilog=f"Each flag is also a variable: --max-batch is {PREFIX}MAX_BATCH.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    for name, field in Settings.model_fields.items():
        default = shown_default(name)
        text = f"{field.description} Default: {default}." if default else str(field.description)
        switch: dict[str, Any] = {"nargs": "?", "const": True} if field.annotation is bool else {}
        serve.add_argument(_flag(name), help=text.replace("%", "%%"), metavar="VALUE", **switch)
    return parser


def _complaint(setting: str, cause: str) -> str:
    return f"proxserve: bad setting {PREFIX}{setting.upper()} ({_flag(setting)}): {cause}"


def _read_settings(flags: dict[str, Any]) -> Settings:
    try:
        settings = Settings(**flags)
    except ValidationError as error:
        faults = [f for f in error.errors() if f["type"] != "default_factory_not_called"]
        sys.exit("\n".join(_complaint(str(fault["loc"][0]), fault["msg"]) for fault in faults))
    if settings.tracing and not importlib.util.find_spec("opentelemetry.sdk"):
        sys.exit(_complaint("tracing", "it needs proxserve's `tracing` extra installed"))
    if settings.database_url and not importlib.util.find_spec("dbos"):
        sys.exit(_complaint("database_url", "it needs proxserve's `jobs` extra installed"))
    return settings


def _check_surroundings(settings: Settings) -> None:
    known = {f"{PREFIX}{name.upper()}" for name in Settings.model_fields}
    # Only a warning, since Kubernetes sets such variables for a Service named proxserve.
    if unknown := sorted({name for name in os.environ if name.startswith(PREFIX)} - known):
        logs.log("warning", "unknown_settings", names=unknown)
    try:
        settings.store_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=settings.store_dir).close()
    except OSError as error:
        cause = f"{settings.store_dir} cannot be written: {error.strerror}"
        if "store_dir" in settings.model_fields_set:
            sys.exit(_complaint("store_dir", cause))
        logs.log("warning", "store_unavailable", detail=cause)


def _serve(settings: Settings) -> None:
    logs.configure(settings.log_level)
    _check_surroundings(settings)
    logs.say("starting", "Starting proxserve.", version=__version__, workers=settings.workers)
    note = "Compiling the numerical kernels. It takes about 20 s, and only on a first start."
    # The nursery imports the numerical libraries while this process does.
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(Nursery(settings)) as nursery:
        os.environ |= blas_environment(1)
        from proxserve.core.numerics.kernels import announcing, last_first

        with announcing(lambda: logs.say("compiling", note)), last_first():
            from proxserve.api.server import serve
        serve(settings, nursery)


def main(arguments: Sequence[str] | None = None) -> None:
    flags = vars(_parser().parse_args(arguments))
    if flags.pop("command") == "serve":
        _serve(_read_settings(flags))
    else:
        from proxserve.api.openapi import document
        from proxserve.api.openapi.plain import plain_document

        print(json.dumps(plain_document() if flags["plain"] else document(), indent=1))
