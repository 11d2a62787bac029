"""JSON text, within a limit on its depth: every reader of it recurses."""

import json
from typing import Any

from .errors import TableError

MAX_DEPTH = 100

_TOO_DEEP = f"The JSON is nested over the limit of {MAX_DEPTH} levels. Check that it is the right file or text."


def parse(text: str | bytes) -> Any:
    """The document in a JSON text. One that is nested too deeply raises `TableError`."""
    try:
        document = json.loads(text)
    except RecursionError:
        raise TableError(_TOO_DEEP) from None
    check_depth(document)
    return document


def check_depth(document: Any) -> None:
    """Raise `TableError` if lists and objects are nested over `MAX_DEPTH` levels."""
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_DEPTH):
        children = (child for node in level for child in (node.values() if isinstance(node, dict) else node))
        if not (level := list({id(child): child for child in children if isinstance(child, dict | list)}.values())):
            return
    raise TableError(_TOO_DEEP)
