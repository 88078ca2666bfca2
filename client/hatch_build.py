"""Take the client's modules from the checkout, or from the source archive that was made of it."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PARTS = (
    "__init__.py",
    "client",
    "errors.py",
    "local.py",
    "py.typed",
    "sklearn.py",
    *(f"wire/{name}.py" for name in ("__init__", "forms", "limits", "media", "problems", "times")),
)


class ClientModules(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        source = here if (here / "PKG-INFO").exists() else here.parent / "service"
        for part in PARTS:
            build_data["force_include"][str(source / "proxserve" / part)] = f"proxserve/{part}"
