"""The manual's Python blocks run, its C++ blocks compile, and its commands parse."""

import functools
import itertools
import os
import re
import shlex
import shutil
import subprocess
from unittest import mock

import pytest
import torch.distributed as dist

import atomo.horovod as hvd
from atomo.__main__ import make_parser
from atomo._core.settings import canonical_method
from manual_blocks import ROOT, all_blocks, blocks_of
from manual_names import Names
from ranks import RankError, SharedLaunch

BLOCKS = all_blocks()
NOT_CHECKED = {"cmake", "dockerfile", "json", "text", "yaml", "{eval-rst}"}

# Each C++ block is the body of a function that has these parameters.
CPP_HEAD = "#include <atomo/atomo.h>\n#include <mpi.h>\n"
CPP_PARAMETERS = """float* gradient, float* estimate, uint64_t seed, atomo::Method method,
    atomo::Tensor tensor, std::vector<atomo::Tensor> layers, atomo::Communicator& communicator,
    ncclComm* nccl_comm, CUstream_st* stream"""

TAKE_A_METHOD = {"--method", "--methods", "--compression", "ATOMO_METHOD"}
IN_THE_REPOSITORY = re.compile(r"(\./)?(\.ci|benchmarks|cmake|docs|examples|scripts|tests)/.*")


def of_language(language):
    return [block for block in BLOCKS if block.language == language and not block.not_run]


def one_block(language, code):
    return next(blocks_of("page.md", f"A page\n\n```{language}\n{code}\n```\n"))


def test_no_block_escapes_by_its_language():
    known = {"python", "cpp", "sh", *NOT_CHECKED}
    assert [str(block) for block in BLOCKS if block.language not in known] == []


def test_few_blocks_are_not_run():
    assert len([block for block in BLOCKS if block.not_run]) <= len(of_language("python")) / 5


def run_python(block, folder):
    """Run a block on this rank, in a folder and a process group of its own."""
    folder.mkdir(exist_ok=True)
    os.chdir(folder)
    rank, ranks, groups = dist.get_rank(), dist.get_world_size(), itertools.count()
    init_process_group = dist.init_process_group

    def replace_group(*arguments, **options):
        if dist.is_initialized():
            dist.barrier()
            dist.destroy_process_group()
        store = dist.FileStore(str(folder / f"store-{next(groups)}"), ranks)
        init_process_group(*arguments, **options, store=store, rank=rank, world_size=ranks)

    names = Names(block.setup + block.code)
    with mock.patch.object(dist, "init_process_group", replace_group):
        exec(compile(block.setup, f"the setup of {block}", "exec"), names)
        # The empty lines give a traceback the page's own line numbers.
        exec(compile("\n" * block.line + block.code, str(ROOT / block.page), "exec"), names)
    if hvd.is_initialized():
        hvd.shutdown()
    replace_group("gloo")


def launch_for(blocks, folder):
    """A function that fails if a block did. All blocks share one launch of two ranks."""
    checks = {
        block: functools.partial(run_python, block, folder / str(index))
        for index, block in enumerate(blocks)
    }
    launch = SharedLaunch(2, list(checks.values()), timeout=300)
    return lambda block: launch.report(checks[block])


@pytest.fixture(scope="module")
def report(request, tmp_path_factory):
    chosen = [item for item in request.session.items if item.function is test_python]
    blocks = [item.callspec.params["block"] for item in chosen]
    return launch_for(blocks, tmp_path_factory.mktemp("manual"))


@pytest.mark.parametrize("block", of_language("python"), ids=str)
def test_python(block, report):
    report(block)


def test_wrong_python_fails_at_its_line(tmp_path):
    block = one_block("python", "atomo.register(model, warm_up=3)")
    with pytest.raises(RankError, match=r'(?s)page\.md", line 4.*warm_up'):
        launch_for([block], tmp_path)(block)


def compile_cpp(blocks, folder):
    if not shutil.which("mpicxx"):
        pytest.skip("needs MPI's headers")
    functions = [
        f"void block_{index}({CPP_PARAMETERS}) {{\n{block.setup}\n"
        f'#line {block.line + 1} "{block.page}"\n{block.code}}}\n'
        for index, block in enumerate(blocks)
    ]
    source = folder / "blocks.cc"
    source.write_text(CPP_HEAD + "".join(functions))
    command = ["mpicxx", "-std=c++20", "-fsyntax-only", "-DOMPI_SKIP_MPICXX", "-Iinclude", source]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def test_cpp(tmp_path):
    result = compile_cpp(of_language("cpp"), tmp_path)
    assert result.returncode == 0, result.stderr
    for block in of_language("cpp"):
        for method in re.findall(r'Method\("(.*?)"\)', block.code):
            canonical_method(method)


def test_wrong_cpp_fails_at_its_line(tmp_path):
    result = compile_cpp([one_block("cpp", "communicator.allreduce(tensor, tensor);")], tmp_path)
    assert result.returncode != 0
    assert re.search(r"page\.md:4:.*allreduce", result.stderr)


def commands_of(block):
    """Each command's words. Pipes, lists and redirections end a command."""
    for line in block.code.replace("\\\n", " ").splitlines():
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        for is_operator, words in itertools.groupby(lexer, lambda word: not word.strip("();<>|&")):
            if not is_operator:
                yield list(words)


def check_shell(block):
    for words in commands_of(block):
        for word in filter(IN_THE_REPOSITORY.fullmatch, words):
            if not (ROOT / word.partition(":")[0]).exists():
                raise ValueError(f"the repository has no {word}")
        for word, following in itertools.pairwise([*words, ""]):
            name, _, value = word.partition("=")
            if name in TAKE_A_METHOD:
                canonical_method(value or following)
        # After these, the word is the name of a folder or an environment.
        if "atomo" in words[:-1] and words[0] not in ("conda", "git"):
            check_atomo(words[words.index("atomo") + 1 :])


def check_atomo(arguments):
    try:
        options = vars(make_parser().parse_args(arguments))
    except SystemExit as stop:
        if stop.code:
            raise ValueError(f"the parser refuses: atomo {shlex.join(arguments)}") from None
        return
    overrides = dict(options.get("override") or ())
    for method in [*(options.get("methods") or ()), *overrides.values()]:
        canonical_method(method)


@pytest.mark.parametrize("block", of_language("sh"), ids=str)
def test_shell(block):
    check_shell(block)


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("torchrun --nnodes 2 \\\n  -m atomo run --metod tight train.py", "parser refuses"),
        ("cd work && srun atomo walk train.py", "parser refuses"),
        ("atomo run --method qsgd:bits=40 train.py  # A comment", "bits"),
        ("atomo run --override '*.wte.*=rowz' train.py", "rowz"),
        ("ATOMO_METHOD=tite python train.py", "tite"),
        ("python examples/gone.py", "has no examples/gone.py"),
    ],
)
def test_wrong_shell_fails(command, complaint):
    with pytest.raises(ValueError, match=complaint):
        check_shell(one_block("sh", command))
