"""The check that imports point one way catches each kind of fault."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts/layers.py"
SOUND = {
    "src/codec/a.h": '#include "core/b.h"\n#include "atomo/c.h"\n',
    "src/torch/d.cc": "#include <ATen/ATen.h>\n",
    "python/atomo/__init__.py": "from atomo._a import a\n",
    "python/atomo/_a.py": "from atomo import _b\n",
    "python/atomo/_b.py": "import torch\n",
    "benchmarks/resnet.py": "import atomo\n",
}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("src/core/b.h", "", None),
        ("src/core/b.h", '#include "reducer/e.h"', "src/core/b.h includes reducer/e.h"),
        ("src/transport/b.h", '#include "codec/a.h"', "not below it"),
        ("include/atomo/c.h", '#include "core/b.h"', "not below it"),
        ("src/reducer/b.h", "#include <c10/util/Half.h>", "only src/torch sees PyTorch"),
        ("src/methods/m/cpu.cc", '#include "codec/a.h"', None),
        ("src/methods/m/method.h", '#include "codec/a.h"', "not below it"),
        ("src/kernels/b.h", '#include "methods/m/cpu.h"', "not below it"),
        ("src/methods/m/layout.h", "#include <hwy/highway.h>", "the adapter may not find"),
        ("src/other/b.h", "", "in no layer"),
        ("python/atomo/_b.py", "def f():\n    import atomo._a", "a circle"),
        ("python/atomo/_b.py", "import resnet", "not in the package"),
    ],
)
def test_a_planted_import(tmp_path, name, text, message):
    for path, content in (SOUND | {name: text}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(content)
    done = subprocess.run([sys.executable, SCRIPT, tmp_path], capture_output=True, text=True)
    assert done.returncode == (message is not None)
    assert (message or "") in done.stderr
