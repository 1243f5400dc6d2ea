"""Builds Atomo for this machine's GPU, then tests and times it there.

The modules here only start programs and keep their results, so they run without torch or a built
Atomo. The programs that measure are in `workers`.
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
OFFLINE = ROOT / "build/offline"
BUILD = ROOT / "build/gpu-report"

# A worker reports a row of results by printing this, and then the row as JSON.
ROW_MARK = "gpu-report row: "


class CannotRunError(Exception):
    """Something is missing. The message is one line that says what to do."""
