"""Files that are either replaced whole or left as they were."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file to write in, which replaces the one at `path` only if the block ends without an error."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        remedy = "Choose a folder that you can write to and that has room."
        raise OSError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write text to a file so that a reader sees all of the old content or all of the new."""
    with replacing(path) as file:
        file.write(text.encode())
