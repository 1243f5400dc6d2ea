"""Writing results. The GPU report imports this before it has built Atomo."""

from pathlib import Path


def write_whole(path: Path, content: bytes) -> None:
    """An interruption leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_bytes(content)
    partial.replace(path)
