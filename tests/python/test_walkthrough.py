"""The walk-through for two machines does what its page says."""

import dataclasses
import os
import re
import shutil
import subprocess

import pytest

import walkthrough

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")


@pytest.fixture(scope="module")
def steps():
    return list(walkthrough.follow(quick=True))


def test_the_bytes_fall_as_the_log_says_and_the_losses_agree(steps):
    assert list(walkthrough.faults(steps)) == []


def test_other_bytes_or_losses_would_be_noticed(steps):
    *others, last = steps
    for change, fault in [
        ({"received_bytes": 2 * last.received_bytes}, "crossed"),
        ({"output": re.sub(r"loss \S+,", "loss nan,", last.output)}, "The losses"),
        ({"output": others[-1].output}, "no bytes"),
    ]:
        assert fault in next(walkthrough.faults([*others, dataclasses.replace(last, **change)]))


def test_the_pages_samples_have_todays_words(steps):
    def words(output):
        """Leave out what depends on the machine: verdicts, versions, hosts' names and units."""
        varying = r"(# Compressed sums|Atomo is not paying).*|torch \S+|\S+\[\d\]|.bit/s"
        output = re.sub(varying, "", output)
        return set(re.findall(r"\b[A-Za-z]{3,}\b", output))

    assert len(steps) == 3
    for step in steps:
        assert words(step.sample)
        assert words(step.sample) <= words(step.output)


@pytest.mark.soak
@pytest.mark.skipif(not shutil.which("micromamba"), reason="scripts/wheel needs micromamba")
def test_the_whole_page_from_a_new_wheel():
    subprocess.run([walkthrough.ROOT / "scripts/wheel"], check=True)
    wheel = max(walkthrough.ROOT.glob("dist/*manylinux*.whl"), key=os.path.getmtime)
    steps = list(walkthrough.follow(wheel))
    assert "Successfully installed atomo" in steps[0].output
    assert list(walkthrough.faults(steps)) == []
