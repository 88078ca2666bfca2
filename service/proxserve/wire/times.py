"""Times as replies have them."""

from datetime import UTC, datetime


def rfc_3339(seconds: float) -> str:
    text = datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
    return text.replace("+00:00", "Z")
