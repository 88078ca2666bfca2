"""The pages for people. They load nothing from elsewhere."""

from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

_STATIC = Path(__file__).parent / "static"
_POLICY = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data: blob:; style-src 'self' 'unsafe-inline'"
    )
}


def add_pages(app: FastAPI) -> None:
    @app.api_route("/", methods=["GET", "HEAD"])
    async def explorer() -> FileResponse:
        return FileResponse(_STATIC / "explorer.html", headers=_POLICY)

    @app.api_route("/docs", methods=["GET", "HEAD"])
    async def swagger_ui() -> FileResponse:
        return FileResponse(_STATIC / "docs.html", headers=_POLICY)

    app.mount("/static/swagger", StaticFiles(packages=[("fastapi_swagger", "resources")]))
    app.mount("/static", StaticFiles(directory=_STATIC))
