"""The files that a machine without a network lacks: libraries' sources, images and text."""

import hashlib
import http.client
import json
import shutil
import subprocess
import urllib.request
from dataclasses import dataclass
from pathlib import Path

from gpu_report import OFFLINE, ROOT, CannotRunError

MAX_BYTES = 40_000_000
IMAGES = OFFLINE / "fashion-mnist.pt"
TEXT = OFFLINE / "text.txt"
_IMAGE_COUNTS = {"train": 12_000, "test": 2_000}


@dataclass(frozen=True)
class Release:
    name: str
    url: str
    sha256: str
    in_debian: str

    @property
    def path(self) -> Path:
        """It keeps the release's file name, so that the build checks it too."""
        return OFFLINE / self.name / self.url.rpartition("/")[2]

    def matches(self, data: bytes) -> bool:
        return hashlib.sha256(data).hexdigest() == self.sha256

    def is_packed(self) -> bool:
        return self.path.is_file() and self.matches(self.path.read_bytes())


def releases() -> list[Release]:
    listed = json.loads((ROOT / "cmake/dependencies.json").read_text())
    return [Release(name, **facts) for name, facts in listed.items()]


def require_packed() -> None:
    lacking = [release.path for release in releases() if not release.is_packed()]
    lacking += [path for path in (IMAGES, TEXT) if not path.is_file()]
    if lacking:
        raise CannotRunError(
            f"{lacking[0]} is missing or damaged: run `scripts/gpu-report --pack` on a machine "
            "with a network, and copy its build/offline here."
        )


def pack() -> int:
    """Returns the size of the folder in bytes."""
    OFFLINE.mkdir(parents=True, exist_ok=True)
    for release in releases():
        if not release.is_packed():
            mirrors = [mirror + release.in_debian for mirror in _debian_mirrors()]
            data = download(release, [*mirrors, release.url])
            shutil.rmtree(release.path.parent, ignore_errors=True)
            release.path.parent.mkdir()
            release.path.write_bytes(data)
    _pack_training_data()
    size = sum(path.stat().st_size for path in OFFLINE.rglob("*") if path.is_file())
    if size > MAX_BYTES:
        raise CannotRunError(
            f"{OFFLINE} has {size / 1e6:.1f} MB, over its limit of {MAX_BYTES / 1e6:.0f} MB: "
            "delete it and pack again."
        )
    return size


def download(release: Release, urls: list[str]) -> bytes:
    """From the first of `urls` that has the release."""
    failures = []
    for url in urls:
        try:
            with urllib.request.urlopen(url, timeout=30) as response:
                data: bytes = response.read(MAX_BYTES)
        except (OSError, http.client.HTTPException) as error:
            failures.append(f"{url}: {error}")
            continue
        if release.matches(data):
            return data
        failures.append(f"{url}: wrong checksum")
    raise CannotRunError(
        f"{release.name} could not be downloaded ({'; '.join(failures)}): "
        f"save {release.url} as {release.path}, and pack again."
    )


def _debian_mirrors() -> list[str]:
    """Those that apt uses. Build machines can often reach them when they cannot reach GitHub."""
    if not shutil.which("apt-get"):
        return []
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    return sorted(set(subprocess.run(query, capture_output=True, text=True).stdout.split()))


def _pack_training_data() -> None:
    try:
        import torch

        from tasks import fashion, language_reference

        splits = {
            split: [tensor[:count].clone() for tensor in fashion.load_bytes(split)]
            for split, count in _IMAGE_COUNTS.items()
        }
    except ImportError as error:
        raise CannotRunError(f"Packing needs {error.name}: pip install {error.name}") from error
    except RuntimeError as error:  # The data set could not be downloaded, and it says what to do.
        raise CannotRunError(str(error)) from error
    torch.save(splits, IMAGES)
    TEXT.write_text(language_reference(), encoding="utf-8")
