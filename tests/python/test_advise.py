import argparse
import re
import shlex
import statistics
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import atomo
import quality_results
import quality_tasks
from atomo._cli import run
from atomo._cli.advise import choice, command, models, quality, report
from atomo._cli.advise.forecast import FP16, PLAIN, Bucket, Link, Profile, bits_per_second

ROOT = Path(__file__).parents[2]
CPU = torch.device("cpu")

MODEL = """
import torch

def bare():
    return torch.nn.Sequential(torch.nn.Linear(500, 1000), torch.nn.Linear(1000, 500))

def with_batch():
    return bare(), torch.ones(2, 500)

def words(tied=False, sparse=False):
    table = torch.nn.Embedding(4000, 128, sparse=sparse)
    head = torch.nn.Linear(128, 4000 if tied else 128)
    if tied:
        head.weight = table.weight
    return torch.nn.Sequential(table, head)

def tied():
    return words(tied=True)

def sparse():
    return words(sparse=True)

def half_used():
    model = bare()
    model.register_parameter("spare", torch.nn.Parameter(torch.ones(1000, 1000)))
    return model

def needs(config):
    pass

def overflows():
    return bare(), torch.full((2, 500), torch.inf)
"""


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "net.py").write_text(MODEL)
    return path


@pytest.fixture
def no_plot(monkeypatch):
    """A plot takes longer than all the rest."""
    monkeypatch.setattr(command, "_plot", lambda *_: "")


def advise(*arguments):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args([*map(str, arguments)]))


def rows_of(output):
    header, *rows = (re.split(" {2,}", line) for line in output.split("\n\n")[1].splitlines())
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def steps_of(output):
    return [float(row["step, ms"]) for row in rows_of(output).values()]


def prose(output):
    return " ".join(output.split())


def test_the_forecast_hides_the_wire_behind_the_backward_pass_and_the_coding():
    profile = Profile("", 10, 0.5, [Bucket(2, 300, 1), Bucket(8, 200, 1)], 1, None)
    assert profile.step_seconds(Link(1e9)) == 10.5
    assert profile.step_seconds(Link(100)) == 11  # Only the last bucket shows, less its coding.
    assert profile.step_seconds(Link(10)) == 10 + (2 + 50) - 9
    assert profile.step_seconds(Link(1e9, core_seconds_a_byte=0.01)) == 15.5


def test_buckets_wait_for_their_round_trips_together():
    profile = Profile(
        "", 10, 0, [Bucket(2, 0, 0, round_trips=2), Bucket(8, 0, 0, round_trips=1)], 1, None
    )
    assert profile.step_seconds(Link(1, round_trip=3)) == 10 + 3
    assert profile.step_seconds(Link(1, round_trip=100)) == 10 + (2 + 200) - 8


def test_a_long_link_costs_a_ring_more_round_trips(source, no_plot, capsys):
    options = ["--ranks", 8, "--ranks-per-host", 2, "--link", "10gbit", "--latency", "100 s"]
    options += ["--repeats", 1, "--methods", "qsgd"]
    assert advise(f"{source}:with_batch", *options) == 0
    assert steps_of(capsys.readouterr().out) == pytest.approx([6e5, 6e5, 2e5], rel=0.03)


def test_rates_as_people_write_them():
    assert [*map(bits_per_second, ["100mbit", "2.5 Gbit/s", "1Gbps"])] == [1e8, 2.5e9, 1e9]


@pytest.mark.parametrize("ranks", [2, 16])
def test_a_slow_link_costs_what_the_bytes_say(source, no_plot, capsys, ranks):
    options = ["--ranks", ranks, "--link", "10kbit", "--repeats", 1]
    assert advise(f"{source}:with_batch", *options, "--methods", "qsgd") == 0
    rows = rows_of(capsys.readouterr().out)
    assert list(rows) == ["plain DDP", "fp16 hook", "qsgd:bits=4"]
    ring_ms = 2 * (ranks - 1) / ranks * 4.006e6 * 8 / 0.95e4 * 1e3
    for row, ratio in zip(rows.values(), [1, 2, 7.45], strict=True):
        assert float(row["step, ms"]) == pytest.approx(ring_ms / ratio, rel=0.03)
        assert float(row["ratio"]) == pytest.approx(ratio, rel=0.02)


def test_a_host_sends_one_payload_for_all_its_ranks(source, no_plot, capsys):
    options = ["--ranks", 16, "--ranks-per-host", 8, "--link", "10kbit", "--repeats", 1]
    options += ["--methods", "qsgd"]
    assert advise(f"{source}:with_batch", *options) == 0
    speed_up = float(rows_of(capsys.readouterr().out)["qsgd:bits=4"]["speed-up"])
    assert speed_up == pytest.approx(7.45 * 2 * 15 / 16, rel=0.03)


def test_under_torchrun_it_measures_the_link(source, tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr"]
    torchrun += ["127.0.0.1", "--nproc-per-node", "2", "-m", "atomo", "advise"]
    options = [f"{source}:bare", "--input", "2,500", "--repeats", "1"]
    done = subprocess.run(
        [*torchrun, *options], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert "Atomo" not in done.stderr  # Its own trials give the user nothing to be warned of.
    assert "Mbit/s, as measured" in done.stdout
    assert len(rows_of(done.stdout)) == 2 + len(command.METHODS)
    assert done.stdout.count("Recommendation:") == 1
    assert (tmp_path / "advice.png").read_bytes().startswith(b"\x89PNG")


def test_accumulation_spreads_one_exchange_over_its_micro_batches(source, no_plot, capsys):
    options = [f"{source}:with_batch", "--link", "10kbit", "--repeats", 1, "--methods", "qsgd"]
    outputs = []
    for more in ([], ["--accumulation", 8], ["--accumulation", 8, "--sync-every-batch"]):
        assert advise(*options, *more) == 0
        outputs.append(capsys.readouterr().out)
    once, with_no_sync, without = map(steps_of, outputs)
    assert with_no_sync == pytest.approx(once, rel=0.03)
    assert without == pytest.approx([8 * step for step in once], rel=0.03)
    assert "no_sync would make 8x rarer" in prose(outputs[2])


@pytest.mark.parametrize(
    ("step_time", "link", "recommended", "last_line"),
    [
        ("1000s", "1gbit", "plain DDP", "Run your script as it is."),
        ("50s", "10kbit", "hadamard:bits=2", 'atomo.register(model, "hadamard:bits=2")'),
    ],
)
def test_it_ends_in_advice(source, no_plot, capsys, step_time, link, recommended, last_line):
    options = ["--link", link, "--step-time", step_time, "--accumulation", 4, "--repeats", 1]
    assert advise(f"{source}:with_batch", *options, "--methods", "hadamard", "lowrank") == 0
    output = capsys.readouterr().out
    assert f"Recommendation: {recommended}." in output
    assert output.endswith(f"{last_line}\n")
    assert min(steps_of(output)) >= 1e3 * float(step_time[:-1])
    assert [row["quality"] for row in rows_of(output).values()] == [
        "exact",
        "not measured",
        "-0.01% (2 hosts, 1 seed)",
        "+9.45% (4 hosts, 1 seed)",
    ]


def advice_for(seconds, task="transformer", hosts=2):
    variances = {"qsgd:bits=4": 0.03, "hadamard:bits=2": 0.13, "qsgd:bits=8": 1e-4}
    variances |= {PLAIN: None, FP16: None, "dense": None, "hadamard:bits=4,feedback=on": 0.01}
    variances["tight"] = 0.01  # A small batch gives gradients of low rank.
    profiles = [
        Profile(name, own, 0, [], 1, variances.get(name, 0.5))
        for name, own in {PLAIN: 100, FP16: 100, **seconds}.items()
    ]
    return choice.advise(profiles, Link(1), task, hosts)


@pytest.mark.parametrize(
    ("seconds", "task", "chosen"),
    [
        ({FP16: 95, "qsgd:bits=4": 92}, "transformer", PLAIN),
        ({FP16: 70, "qsgd:bits=4": 66}, "transformer", FP16),
        ({FP16: 70, "dense": 72}, "transformer", "dense"),
        ({"qsgd:bits=4": 50, "hadamard:bits=2": 47, "tight": 46}, "transformer", "qsgd:bits=4"),
        ({"qsgd:bits=4": 50, "hadamard:bits=2": 30, "tight": 29}, "transformer", "hadamard:bits=2"),
        ({"hadamard:bits=2": 30, "tight": 20, "lowrank:rank=4": 5}, "transformer", "tight"),
        ({"hadamard:bits=2": 30, "tight": 20, "lowrank:rank=4": 5}, "cnn", "lowrank:rank=4"),
        ({"qsgd:bits=4": 30, "hadamard:bits=2": 20, "tight": 60}, "muon", "tight"),
        ({"qsgd:bits=4": 30, "qsgd:bits=8": 50}, "muon", "qsgd:bits=8"),
        ({"spectral:s=3": 10, "hadamard:bits=4,feedback=on": 10}, "transformer", PLAIN),
    ],
)
def test_quality_is_given_up_only_for_a_real_gain(seconds, task, chosen):
    assert advice_for(seconds, task).chosen.profile.name == chosen


def test_the_advice_says_why_it_passes_a_faster_method_over():
    seconds = {"qsgd:bits=4": 5, "tight": 4.8, "lowrank:rank=4": 1, "spectral:s=3": 2}
    advice = advice_for(seconds, hosts=16)
    assert "+0.43% (8 hosts, 3 seeds)" in report.table(advice)
    text = prose(report.recommendation(advice, advice_for({"tight": 1})))
    assert (
        "lowrank:rank=4 would take 1,000 ms, but in the benchmark it changed the loss by +9.45%"
        in text
    )
    assert "spectral:s=3 would take 2,000 ms, but its cost in quality was not measured" in text
    assert "tight gains too little" in text
    assert "If it took no time on your device, the choice would be tight" in text


def test_free_coding_leaves_the_computing_and_the_wire():
    profile = Profile("", 16, 1, [Bucket(2, 0, 2), Bucket(10, 100, 1)], 1, None, exchanges=2)
    assert (profile.compute_seconds, profile.coding_seconds) == (10, 8)
    assert profile.with_free_coding().step_seconds(Link(50)) == 10 + 2 * 2


@pytest.fixture
def alone():
    """Call this to become a world of one rank."""
    yield lambda: dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    dist.destroy_process_group()


def test_the_lines_for_an_embedding_work_as_pasted(source, no_plot, capsys, alone):
    options = ["--input", "2,8", "--tokens", 4000, "--accumulation", 3, "--ranks", 4]
    options += ["--ranks-per-host", 2, "--link", "10kbit", "--repeats", 1, "--methods", "qsgd"]
    assert advise(f"{source}:words", *options) == 0
    output = capsys.readouterr().out
    *_, command_line, _, python_line = output.splitlines()
    parser = argparse.ArgumentParser()
    run.add_arguments(parser)
    pasted = parser.parse_args(shlex.split(command_line.partition("atomo run")[2]))
    assert (pasted.method, pasted.script) == ("qsgd:bits=4", ["train.py"])
    assert pasted.override == [("*0.weight", f"rows:s={2 * 8 * 3 * 2}")]

    alone()
    net = models.load(f"{source}:words", [1], 1, CPU).model
    names = {"atomo": atomo, "model": DistributedDataParallel(net)}
    exec(python_line.strip(), names)
    names["model"](torch.arange(96)).sum().backward()
    stats = names["state"].stats()
    assert torch.allclose(net[0].weight.grad[:96], net[1].weight.sum(0), atol=1e-6)
    ratio = float(rows_of(output)["qsgd:bits=4 + rows"]["ratio"])
    assert ratio == pytest.approx(stats["dense_bytes"] / stats["payload_bytes"], rel=0.01)


def test_the_lines_for_the_fp16_hook_work_as_pasted(alone):
    alone()
    model = DistributedDataParallel(torch.nn.Linear(1, 1))
    lines = report.recommendation(advice_for({FP16: 50})).splitlines()[-2:]
    exec("\n".join(map(str.strip, lines)), {"model": model})
    model(torch.tensor([0.1])).backward()
    assert model.module.weight.grad == torch.tensor(0.1).half().float()


@pytest.mark.parametrize(
    ("arguments", "megabytes"),
    [
        ("tied --input 2,8 --tokens 4000", 2.1),
        ("words --input 20,200 --tokens 4000", 2.1),
        ("sparse --input 2,8 --tokens 4000", 0.1),
        ("half_used --input 2,500", 8.0),
    ],
)
def test_models_that_rows_does_not_suit(source, no_plot, capsys, arguments, megabytes):
    options = ["--link", "10kbit", "--repeats", 1, "--methods", "qsgd"]
    assert advise(*f"{source}:{arguments}".split(), *options) == 0
    output = capsys.readouterr().out
    assert f"The gradients have {megabytes} MB" in output
    assert "-m atomo run --method qsgd:bits=4 train.py" in output


def test_the_costs_in_quality_are_the_stored_results():
    runs = quality_results.read(ROOT / "benchmarks/results/quality.jsonl")
    gaps = {}
    for key, own in runs.items():
        if key.method not in ("dense", "PowerSGD"):
            dense = quality_results.baseline(runs, key).score
            gap = quality_tasks.TASKS[key.task].gap(own.score, dense)
            gaps.setdefault((key.task, key.method, key.hosts), []).append(gap)
    manual = (ROOT / "docs/internals/benchmarks.md").read_text()
    demo = dict(re.findall(r"^\| `(\S+)` \| (9\d\.\d\d) \| [\d.]+ \|$", manual, re.M))
    gaps["cnn", "spectral:s=3", 2] = [float(demo["spectral:s=3"]) - float(demo["dense"])]
    assert sorted(quality.RESULTS) == sorted(
        (*key, round(statistics.mean(own), 2), len(own)) for key, own in gaps.items()
    )


def test_a_model_of_convolutions_is_judged_as_a_cnn():
    convolution, linear = torch.nn.Conv2d(8, 8, 3), torch.nn.Linear(8, 8)
    assert quality.task_like(torch.nn.Sequential(convolution, linear)) == "cnn"
    assert quality.task_like(linear) == "transformer"
    experts = torch.nn.ParameterList([torch.zeros(4, 8, 8)])
    assert quality.task_like(experts) == "transformer"


def test_a_plot_that_cannot_be_written_leaves_the_advice(source, tmp_path, capsys):
    options = ["--link", "1gbit", "--repeats", 1, "--methods", "qsgd", "--plot", tmp_path / "a.zz"]
    assert advise(f"{source}:with_batch", *options) == 2
    shown = capsys.readouterr()
    assert "Recommendation:" in shown.out
    assert "cannot write the plot" in shown.err


TINY = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
TEXT = {**TINY, "vocab_size": 300}
BERT = {**TEXT, "intermediate_size": 16, "max_position_embeddings": 32}


def saved_config(folder, kind, **options):
    transformers = pytest.importorskip("transformers")
    transformers.AutoConfig.for_model(kind, **options).save_pretrained(folder)
    return str(folder)


@pytest.mark.parametrize(
    ("kind", "options", "made", "batch"),
    [
        ("gpt2", TEXT, "GPT2LMHeadModel", "2 x 128 random tokens"),
        ("bert", BERT, "BertForMaskedLM", "2 x 32 random tokens"),
        ("bert", BERT | {"architectures": ["BertModel"]}, "BertModel", "2 x 32"),
        ("bert", BERT | {"architectures": ["BertForSequenceClassification"]}, "BertForSeq", "2 x"),
        ("t5", TEXT | {"d_ff": 16, "num_decoder_layers": 1}, "T5ForConditional", "2 x 128"),
        ("vit", TINY | {"image_size": 32}, "ViTForImageClassification", "2 x 3 x 32 x 32"),
    ],
)
def test_hugging_face_models(tmp_path, no_plot, capsys, kind, options, made, batch):
    folder = saved_config(tmp_path, kind, **options)
    model, loss, _ = models.load(folder, None, None, CPU)
    assert type(model).__name__.startswith(made)
    assert loss(model) > 0.1
    assert advise(folder, "--link", "10kbit", "--repeats", 1, "--methods", "qsgd") == 0
    output = prose(capsys.readouterr().out)
    assert f"batch is {batch}" in output
    assert "with random weights" in output
    assert "Recommendation: qsgd:bits=4" in output


@pytest.mark.parametrize(("batch", "has_rows"), [([], False), (["--input", "1,8"], True)])
def test_rows_is_sized_only_by_the_users_own_batch(tmp_path, no_plot, capsys, batch, has_rows):
    bare = BERT | {"architectures": ["BertModel"], "vocab_size": 9000}
    options = ["--link", "10kbit", "--repeats", 1, "--methods", "qsgd", *batch]
    assert advise(saved_config(tmp_path, "bert", **bare), *options) == 0
    assert ("rows:s=" in capsys.readouterr().out) == has_rows


def test_a_folder_gives_its_weights_and_its_tokenizer(tmp_path):
    transformers = pytest.importorskip("transformers")
    saved = transformers.BertForMaskedLM(transformers.BertConfig(**BERT))
    saved.bfloat16().save_pretrained(tmp_path)
    model, _, batch = models.load(str(tmp_path), [3, 7], None, CPU)
    assert batch == "3 x 7 random tokens"
    assert all(own.dtype == torch.float32 for own in model.parameters())
    assert torch.equal(next(model.parameters()), next(saved.parameters()).float())
    vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "the", "a", "is", "to", "of"]
    (tmp_path / "vocab.txt").write_text("\n".join(vocabulary))
    assert models.load(str(tmp_path), [3, 7], None, CPU).batch == "3 x 7 tokens of English"


@pytest.mark.parametrize(
    ("kind", "options", "shape", "message"),
    [
        ("bert", BERT, "8,3,32,32", "wants tokens, so --input must be ROWS,TOKENS"),
        ("bert", BERT, "2,33", "with rows of at most 32"),
        ("vit", TINY | {"image_size": 32}, "2,128", "must be like 2,3,32,32"),
        ("vit", TINY | {"image_size": 32}, "2,3,64,64", "failed on 2 x 3 x 64 x 64"),
        ("gpt2", TEXT | {"vocab_size": 10**12}, "2,8", "billion parameters needs"),
        ("whisper", {"architectures": ["WhisperModel"]}, "2,8", "wants more than tokens"),
    ],
)
def test_mistakes_with_hugging_face_models(tmp_path, capsys, kind, options, shape, message):
    assert advise(saved_config(tmp_path, kind, **options), "--link", "1gbit", "--input", shape) == 2
    assert message in capsys.readouterr().err


def test_weights_that_are_cut_short(tmp_path, capsys):
    (tmp_path / "model.safetensors").write_bytes(b"cut")
    assert advise(saved_config(tmp_path, "bert", **BERT), "--link", "1gbit") == 2
    assert f"cannot load '{tmp_path}'" in capsys.readouterr().err


def test_without_transformers_it_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert advise("distilbert/distilgpt2", "--link", "1gbit") == 2
    assert "pip install transformers" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [("raise SystemExit(2)", "exits when it is imported"), ("\n1 / 0", "script.py:2")],
)
def test_a_file_that_cannot_be_imported(tmp_path, capsys, text, message):
    (path := tmp_path / "script.py").write_text(text)
    assert advise(f"{path}:make", "--link", "1gbit") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("SOURCE:bare --input 2,500", "give --link"),
        ("SOURCE:bare --link 10MB/s", "not '10MB/s'"),
        ("SOURCE:bare --link 1gbit --latency 50", "such as 50ms or 200us, not '50'"),
        ("SOURCE:bare --link 1gbit", "returned no batch; give --input"),
        ("SOURCE:bare --link 1gbit --input 2,-1", "not '2,-1'"),
        ("SOURCE:bare --link 1gbit --ranks 1", "--ranks must be 2 or more"),
        ("SOURCE:bare --link 1gbit --ranks 99999999999", "--ranks must be at most 1048576"),
        ("SOURCE:bare --link 1gbit --methods “AUTO;variance=1.0”", "name the methods"),
        ("SOURCE:bare --link 1gbit --methods qsdg:bit=4", "did you mean 'qsgd'"),
        ("SOURCE:bare --link 1gbit --ranks 8 --ranks-per-host 3", "must divide the 8 ranks"),
        ("SOURCE:none --link 1gbit", "has no function 'none'"),
        ("no_such_module:f --link 1gbit", "cannot load no_such_module:f"),
        ("no/such/folder --link 1gbit", "must be module:function"),
        ("SOURCE --link 1gbit", "net.py:make_model"),
        ("SOURCE:needs --link 1gbit", "when it was called with no arguments: TypeError"),
        ("SOURCE:bare --link 1gbit --input 2,499", "failed on 2 x 499 random floats"),
        ("SOURCE:bare --link 1gbit --input 99999999,99999999", "too large"),
        ("SOURCE:words --link 1gbit", "such as --input 2,128 --tokens 4000"),
        ("SOURCE:words --link 1gbit --input 2,8", "wants tokens: give --input ROWS,TOKENS and"),
        ("SOURCE:words --link 1gbit --input 2,8 --tokens 999999", "embedding has 4000 rows"),
        ("SOURCE:with_batch --link 1gbit --tokens 9", "--tokens goes only with --input"),
        ("SOURCE:overflows --link 1gbit", "is not finite on this batch"),
        ("SOURCE:bare --link 1gbit --accumulation 0", "--accumulation must be 1 or more"),
        ("SOURCE:bare --link 1gbit --step-time 0.3", "--step-time is a time such as 50ms"),
        ("SOURCE:bare --link 1gbit --step-time 0s", "--step-time must be above 0"),
    ],
)
def test_bad_arguments(source, capsys, arguments, message):
    assert advise(*arguments.replace("SOURCE", str(source)).split()) == 2
    assert message in capsys.readouterr().err
