"""Run clang-tidy over every C++ source of the project, with the flags of the given builds."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

DATABASE = Path("build/tidy")


def included_sources(unity: Path) -> set[Path]:
    lines = unity.read_text().splitlines()
    return {Path(line.split('"')[1]).resolve() for line in lines if line.startswith("#include")}


def units(builds: list[Path]) -> list[Path]:
    """What to hand to clang-tidy, so that each source is read once."""
    commands = [
        entry
        for build in builds
        for entry in json.loads((build / "compile_commands.json").read_text())
    ]
    # clang-tidy cannot read what nvcc does. It sees the kernels where the tests build them as C++.
    for_host = [entry for entry in commands if "nvcc" not in entry["command"]]
    by_file = {Path(entry["file"]).resolve(): entry for entry in for_host}
    unities = [path for path in by_file if path.parent.name == "Unity"]
    covered = set(by_file).union(*map(included_sources, unities))
    listed = subprocess.check_output(["git", "ls-files", "*.cc", "*.cu"], text=True).splitlines()
    # These borrow a neighbour's flags. clang-tidy finds one itself, unless that is in a unity.
    others = {Path(name).resolve() for name in listed} - covered
    for unity in unities:
        folders = {source.parent for source in included_sources(unity)}
        for source in (other for other in others if other.parent in folders):
            entry = by_file[unity]
            command = entry["command"].replace(f"-c {entry['file']}", f"-c {source}")
            by_file[source] = entry | {"file": str(source), "command": command}
    DATABASE.mkdir(exist_ok=True)
    (DATABASE / "compile_commands.json").write_text(json.dumps(list(by_file.values())))
    return [*unities, *sorted(set(by_file) - set(unities) | others)]


def main() -> None:
    # For the sanitizers' headers, which Debian's clang-tidy comes without.
    of_gcc = subprocess.check_output(["g++", "-print-file-name=include"], text=True).strip()

    def check(source: Path) -> bool:
        command = ["clang-tidy-22", "--quiet", "--config-file=.clang-tidy", f"-p={DATABASE}"]
        # Warnings are the compiler's job, and clang's differ from the flags' owner's.
        command += ["--extra-arg=-w", f"--extra-arg=-idirafter{of_gcc}", str(source)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            print(done.stdout + done.stderr, flush=True)
        return done.returncode == 0

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(check, units([Path(name) for name in sys.argv[1:]])))
    print(f"clang-tidy: {sum(results)} of {len(results)} translation units are clean")
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
