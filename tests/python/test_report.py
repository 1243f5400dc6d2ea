"""What Atomo says through `logging`, in every front end, and the figures behind it."""

import contextlib
import gc
import logging
import os
import re
import sys
import time
import warnings
import weakref
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo
import atomo.horovod as hvd
import sharded
from atomo._compat.features import FULLY_SHARD, REPLICATE
from atomo._core import lines, log, report, verdict
from atomo._core.stats import Source, merged
from ranks import run_ranks, shared_launch
from trainers import Trainer
from training import FORMS, TINY_BUCKETS, Given, backward, batch, matrices, train, wrap

METHOD = "qsgd:bits=4"
TIME = r"[\d.e-]+ m?s"
SAVING = r"Between hosts: \S+ MB, where a dense ring would move \S+ MB \((\S+)x\)"
STEP = f"A step spent {TIME} coding"
WAIT = f", and still waited {TIME} for the exchange"


@contextlib.contextmanager
def heard():
    """The lines so far, and at last those of what was dropped inside. Only rank 0 may speak."""
    gc.collect()
    said, handler = [], logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    with mock.patch.object(logging.root, "handlers", [handler]):
        yield said
        gc.collect()
    everyone = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, said)
    assert not any(everyone[1:])
    said[:] = everyone[0]


def assert_lines(said, *patterns):
    assert len(said) == len(patterns), said
    for line, pattern in zip(said, patterns, strict=True):
        assert re.fullmatch(pattern, line), line


def both_forms_of_the_hook_speak_twice():
    for form in FORMS:
        with heard() as said:
            model, state = wrap(matrices, METHOD, form)
            train(model, steps=3)
            assert len(said) == (dist.get_rank() == 0)
            stats, freed = state.stats(), weakref.ref(model)
            del model, state
        assert freed() is None
        assert said[0] == (
            "Atomo compresses Given by qsgd:bits=4, among 2 ranks on 2 hosts. Exact: 1 of 5 "
            "tensors, with 0.41% of the bytes (biases and norms)."
        )
        assert_lines(said[1:], rf"Atomo exchanged 3 steps of Given\. {SAVING}\. {STEP}{WAIT}\.")
        assert f"{stats['host_bytes'] / 1e6:.4g} MB, where" in said[1]


def the_start_gives_each_reason_to_stay_exact():
    shapes = [(100, 100), (100,), (1, 2), (50, 50), (64, 64)]
    overrides = {"weights.3": "dense", "weights.4": "terngrad"}
    with heard() as said:
        model = DistributedDataParallel(Given([torch.zeros(shape) for shape in shapes]))
        atomo.register(model, METHOD, overrides=overrides, warmup_steps=7)  # The state is dropped.
        train(model, steps=1)
        del model
    assert said[0] == (
        "Atomo compresses Given by qsgd:bits=4 and terngrad, among 2 ranks on 2 hosts. Exact: 3 of "
        "5 tensors, with 16% of the bytes (biases and norms, dense as asked, too small to gain); "
        "the first 7 steps."
    )
    assert said[1].startswith("Atomo exchanged 1 step of Given.")


def a_replicated_or_sharded_model_has_its_own_name():
    forms = ["flat", *([] if FULLY_SHARD.missing() else ["fully_shard"])]
    for form in forms + ([] if REPLICATE.missing() else ["replicate"]):
        with heard() as said:
            if form == "replicate":
                from torch.distributed._composable.replicate import replicate

                model = replicate(sharded.Model())
            else:
                model = sharded.shard(form)
            state = atomo.register(model, METHOD)
            sharded.train(model, range(2))
            stats, printed = state.stats(), str(state)
            del model, state
        # Of two ranks, each receives half of the gradient in a lap.
        laps = 2 if form == "replicate" else 1
        assert stats["ring_bytes"] == laps * stats["dense_bytes"] / 2
        assert dist.get_rank() or printed.splitlines()[0] in said[1]
        gathered = "" if form == "replicate" else "; the weights that FSDP gathers"
        assert_lines(
            said,
            rf"Atomo compresses Model by {METHOD}, among 2 ranks on 2 hosts\. .*\){gathered}\.",
            rf"Atomo exchanged 2 steps of Model\. {SAVING}\. {STEP}{WAIT}\.",
        )


def the_backend_speaks_until_its_group_goes():
    with heard() as said:
        group = dist.new_group(backend="atomo")
        model, _ = wrap(matrices, None, process_group=group)
        train(model, steps=3)
        dist.destroy_process_group(group)
        del model, group
    assert_lines(
        said,
        rf"Atomo compresses the backend's sums by {METHOD}, among 2 ranks on 2 hosts\. Exact: sums "
        r"under 1,024 bytes; all other collectives\.",
        rf"Atomo exchanged 3 of the backend's sums\. {SAVING}\. Coding took {TIME}, and the steps "
        rf"still waited {TIME} for the exchange\.",
    )


def a_reducer_leaves_out_a_wait_that_it_cannot_know():
    for async_op in (False, True):
        with heard() as said:
            reducer = atomo.Reducer(METHOD)
            for _ in range(2):
                work = reducer.all_reduce({"own": torch.randn(64, 64)}, async_op=async_op)
                assert work is None or work.wait() is not False
            assert ("wait_seconds" not in reducer.stats()) == async_op
            reducer.load_state_dict(reducer.state_dict())  # This replaces its connections.
        assert_lines(
            said,
            r"Atomo compresses a Reducer's tensors .* Exact: nothing\.",
            rf"Atomo exchanged 2 steps of .* {STEP}{'' if async_op else WAIT}\.",
        )


def a_reducer_whose_names_do_not_last_counts_its_calls():
    real = report.Report.look
    for forgets in (False, True):
        spy = mock.patch.object(report.Report, "look", autospec=True, side_effect=real)
        with spy as look, heard() as said:
            reducer = atomo.Reducer(METHOD)
            for call in range(12):
                name = "x" if forgets else f"x{call}"
                reducer.all_reduce({name: torch.randn(64, 64)})
                if forgets:
                    reducer.forget(name)
            del reducer
        assert look.call_count == (dist.get_rank() == 0)
        assert_lines(
            said,
            f"Atomo compresses a Reducer's tensors by {METHOD}.*",
            rf"Atomo exchanged 12 steps of .* {STEP}{WAIT}\.",
        )


def the_readings_hold_whole_steps_of_several_buckets():
    def by_ddp():
        train(wrap(large_layers, METHOD, **TINY_BUCKETS)[0], steps=10)

    def by_fsdp():
        model = sharded.shard("flat")
        atomo.register(model, METHOD)
        sharded.train(model, range(10))

    for run in (by_ddp, by_fsdp):
        with (
            mock.patch.object(report, "EARLY_STEPS", 7),
            mock.patch.object(lines, "totals_line", wraps=lines.totals_line) as line,
            heard(),
        ):
            run()
        readings = [stats for call in line.call_args_list for stats in call.args[1:3]]
        counts = [{layer["steps"] for layer in stats["layers"]} for stats in readings]
        assert dist.get_rank() or counts == [{7}, {5}, {10}, {5}]


def horovod_speaks_only_if_it_compresses():
    with heard() as said:
        for method in (hvd.Compression.none, METHOD):
            Trainer("horovod", matrices, method).train()
        hvd.shutdown()
    assert_lines(
        said,
        f"Atomo compresses an optimizer's gradients by {METHOD}, among 2 ranks on 2 hosts.*",
        rf"Atomo exchanged 3 steps of .* {STEP}\.",
    )


def what_is_short_lived_says_nothing():
    with heard() as said:
        wrap(matrices, METHOD)
        for _ in range(3):
            atomo.all_reduce(torch.randn(64, 64), METHOD)
        with report.no_reports():
            model, _ = wrap(matrices, METHOD)
        train(model)
        del model
    assert said == []


def a_forked_child_says_nothing():
    with heard() as said:
        model, state = wrap(matrices, METHOD)
        train(model)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # This process has threads.
            child = os.fork()
        if child == 0:
            said.clear()
            sys.unraisablehook = said.append
            del model, state
            gc.collect()
            os._exit(len(said))
        assert os.waitpid(child, 0)[1] == 0
        del model, state
    assert len(said) == 2


def large():
    return Given([torch.zeros(512, 512)])


def a_long_run_has_an_early_line_and_one_warning_on_a_fast_link():
    link = verdict.Link
    for speed, method, warns in [(1e15, METHOD, 1), (1e3, METHOD, 0), (1e15, "dense", 0)]:

        def planted(ranks, has_two_levels, seconds_a_byte, laps, speed=speed):
            return link(ranks, has_two_levels, seconds_a_byte and 1 / speed, laps)

        with (
            mock.patch.object(verdict, "Link", planted),
            mock.patch.object(report, "EARLY_STEPS", 16),
            heard() as said,
        ):
            train(wrap(large, method)[0], steps=18)
        assert_lines(
            said,
            "Atomo compresses .*",
            rf"So far, Atomo has exchanged 16 steps of Given\. {SAVING}\. {STEP}{WAIT}\.",
            *["Atomo is not paying for Given: the link moves 8e.06 Gbit/s.*atomo advise.*"] * warns,
            "Atomo exchanged 18 steps.*",
        )


def timing_the_link_counts_in_no_statistic():
    for build, is_timed in [(large, True), (matrices, False)]:
        model, state = wrap(build, METHOD)
        train(model, steps=1)
        assert (state._session.link().seconds_a_byte > 0) == is_timed
        stats = state.stats()
        assert stats["wire_bytes"] == stats["host_bytes"] < stats["dense_bytes"] / 6


def the_wait_is_what_the_backward_pass_did_not_hide():
    """Rank 1 starts late. Rank 0 waits for it, unless its own pass is slower still."""
    for form in ("register", "backend"):
        group = dist.new_group(backend="atomo") if form == "backend" else None
        method = None if group else METHOD
        model, state = wrap(large_layers, method, process_group=group, **TINY_BUCKETS)
        stats = state.stats if state else lambda group=group: atomo.backend_stats(group)
        train(model, steps=3)
        for pause in (0, 0.4):
            resumed = []

            def dawdle(_, pause=pause, resumed=resumed):
                time.sleep(0 if dist.get_rank() else pause)
                resumed.append(time.monotonic())

            handle, before = model.module.weights[0].register_hook(dawdle), stats()
            dist.barrier()
            time.sleep(0.3 * dist.get_rank())
            backward(model, batch(3))
            since_resuming, after = time.monotonic() - resumed[0], stats()
            handle.remove()
            wait = after["wait_seconds"] - before["wait_seconds"]
            assert 0 < wait <= since_resuming
            if dist.get_rank() == 0:
                assert after["exchange_seconds"] - before["exchange_seconds"] > 0.1
                assert pause or wait > 0.1


def large_layers():
    return Given([torch.zeros(64, 64) for _ in range(3)])


def the_backend_knows_no_wait_but_for_ddps_compressed_last_bucket():
    for shapes, alone in [([(8, 8), (64, 64)], False), ([(64, 64)], True)]:
        group = dist.new_group(backend="atomo")
        tensors = [torch.zeros(shape) for shape in shapes]
        train(DistributedDataParallel(Given(tensors), process_group=group, **TINY_BUCKETS))
        if alone:
            assert atomo.backend_stats(group)["wait_seconds"] > 0
            dist.all_reduce(torch.ones(64, 64), group=group)
        assert "wait_seconds" not in atomo.backend_stats(group)


test_on_two_hosts = shared_launch(
    2,
    [
        both_forms_of_the_hook_speak_twice,
        the_start_gives_each_reason_to_stay_exact,
        a_replicated_or_sharded_model_has_its_own_name,
        the_backend_speaks_until_its_group_goes,
        a_reducer_leaves_out_a_wait_that_it_cannot_know,
        a_reducer_whose_names_do_not_last_counts_its_calls,
        the_readings_hold_whole_steps_of_several_buckets,
        what_is_short_lived_says_nothing,
        a_forked_child_says_nothing,
        a_long_run_has_an_early_line_and_one_warning_on_a_fast_link,
        timing_the_link_counts_in_no_statistic,
        the_wait_is_what_the_backward_pass_did_not_hide,
        the_backend_knows_no_wait_but_for_ddps_compressed_last_bucket,
        horovod_speaks_only_if_it_compresses,
    ],
    env={"ATOMO_HOSTS": "a,b", "ATOMO_MIN_BYTES": "1024", "ATOMO_SCOPE": "anywhere"},
)


def on_hosts_of_two_ranks():
    with heard() as said:
        train(wrap(large, METHOD)[0], steps=2)
        gc.collect()
        model = sharded.shard("flat, hybrid")
        state = atomo.register(model, METHOD)
        with mock.patch.object(report, "_speakers", wraps=report._speakers) as speakers:
            sharded.train(model, range(2))
        # On a GPU, the shards' session is nearly always busy when that of the replicas is called.
        heard_from = {call.args[0] for call in speakers.get.call_args_list}
        assert dist.get_rank() or heard_from == {state._session.id}
        # Only the replicas cross hosts, and FSDP itself would all-reduce among them.
        between = state.between_replicas.stats()
        assert state.stats()["ring_bytes"] == between["ring_bytes"] == between["dense_bytes"]
        del model, state
    return said


def test_the_sums_within_a_host_are_named():
    assert_lines(
        run_ranks(4, on_hosts_of_two_ranks, env={"ATOMO_HOSTS": "a,a,b,b"})[0],
        r".*among 4 ranks on 2 hosts\. Exact: the sums within a host\.",
        "Atomo exchanged 2 steps of Given.*",
        r".*among 4 ranks on 2 hosts\. .*; the sums among shards on a host\.",
        "Atomo exchanged 2 steps of Model.*",
    )


@pytest.fixture
def logger(monkeypatch):
    """The logger as a new process has it."""
    monkeypatch.setattr(log, "NAME", f"atomo-{time.monotonic_ns()}")
    monkeypatch.setattr(logging.root, "level", logging.WARNING)
    return logging.getLogger(log.NAME)


@pytest.mark.parametrize(
    ("configure", "expected"),
    [
        (lambda _: None, "line\nwarning\n"),
        (lambda _: logging.basicConfig(format="app %(message)s"), "app line\napp warning\n"),
        (lambda own: own.addHandler(logging.StreamHandler()), "line\nwarning\n"),
        (lambda own: own.setLevel(logging.WARNING), "warning\n"),
        (lambda own: own.setLevel(logging.ERROR), ""),
        (lambda _: logging.basicConfig(level=logging.ERROR), ""),
    ],
    ids=["nothing", "root", "handler", "quiet", "silent", "silent root"],
)
def test_each_line_comes_once_or_as_asked(logger, capsys, configure, expected):
    with mock.patch.object(logging.root, "handlers", []):
        configure(logger)
        log.say(logging.INFO, "line")
        log.say(logging.WARNING, "warning")
    assert capsys.readouterr().err == expected


def test_logging_may_be_configured_between_the_lines(logger, capsys):
    with mock.patch.object(logging.root, "handlers", []):
        log.say(logging.INFO, "start")
        logging.basicConfig(format="app %(message)s")
        log.say(logging.INFO, "end")
    assert capsys.readouterr().err == "start\napp end\n"


def figures(steps, coding=0.03, ratio=7.5, exchange=0.01, hosts=2, ranks_here=1, first=0.0):
    """Totals over steps of 45 MB. Seconds are for each, and the first takes `first` more."""
    dense, ranks = 45e6 * steps, hosts * ranks_here
    return {
        "steps": steps,
        "dense_bytes": dense,
        "payload_bytes": dense / ratio,
        "wire_bytes": dense / ratio if ranks_here == 1 else dense,
        "host_bytes": dense / ratio if hosts > 1 else 0,
        "ring_bytes": 2 * dense * (ranks - 1) / ranks if hosts > 1 else 0,
        "compute_seconds": 0.3 * steps,
        "encode_seconds": coding * steps * 2 / 3 + first,
        "decode_seconds": coding * steps / 3,
        "exchange_seconds": exchange * steps,
        "wait_seconds": 0.02 * steps + first,
        "layers": [],
    }


@pytest.mark.parametrize(
    ("gigabits", "run", "expected"),
    [
        (1, {}, (30 + 48) / 360),
        (25, {}, (30 + 1.92) / 14.4),
        (25, {"hosts": 1}, (30 + 1.92) / 14.4),
        (25, {"exchange": 2.0}, (30 + 1.92) / 14.4),  # A straggler does not make the link slow.
        (0.1, {"coding": 0.2, "ratio": 30, "exchange": 0.0}, (200 + 120) / 3600),  # All is hidden.
        (10, {"coding": 0.2, "ratio": 30}, (200 + 1.2) / 36),
        (1, {"first": 60.0}, (30 + 48) / 360),
        (10, {"ranks_here": 8}, (30 + 4.8) / 67.5),  # The exact sums within a host do not count.
    ],
)
def test_the_verdict_sets_coding_and_transfers_against_a_ring(gigabits, run, expected):
    here = run.get("ranks_here", 1)
    link = verdict.Link(2 * here, here > 1, 8e-9 / gigabits)
    cost = verdict.cost_over_dense(figures(5, **run), figures(50, **run), link)
    assert cost == pytest.approx(expected)


@pytest.mark.parametrize(("laps", "ring_ms"), [(1, 7.2), (2, 14.4)])
def test_on_one_host_the_verdict_knows_a_reduce_scatter_from_an_all_reduce(caplog, laps, ring_ms):
    session = mock.Mock(**{"is_busy.return_value": False})
    session.link.return_value = mock.Mock(hosts=1, has_two_levels=False, seconds_a_byte=8e-9 / 25)
    session.progress.return_value = []
    own = report.Report(lines.Subject("Net", 2), [Source(session, 2, dense_laps=laps)])
    for steps in (5, 50, 51):
        session.stats.return_value = figures(steps, hosts=1)
        own.look()
    assert f"take {(30 + 1.92) / ring_ms:.1f}x the time" in caplog.messages[-1]


@pytest.mark.parametrize(
    ("steps", "ratio", "seconds_a_byte"), [(14, 7.5, 1e-12), (50, 1, 1e-12), (50, 7.5, 0)]
)
def test_no_verdict_on_few_steps_exact_ones_or_an_untimed_link(steps, ratio, seconds_a_byte):
    readings = figures(5, ratio=ratio), figures(steps, ratio=ratio)
    assert verdict.cost_over_dense(*readings, verdict.Link(2, False, seconds_a_byte)) is None


def test_a_steps_times_leave_out_the_first_steps():
    subject, settled = lines.Subject("Net", 2), figures(5, first=60.0)
    assert lines.totals_line(subject, figures(2000, first=60.0), settled, is_over=True) == (
        "Atomo exchanged 2,000 steps of Net. Between hosts: 12.0 GB, where a dense ring would move "
        "90.0 GB (7.5x). A step spent 30 ms coding, and still waited 20 ms for the exchange."
    )
    alone = lines.totals_line(subject, figures(3, hosts=1), None, is_over=True)
    assert "Nothing crossed between hosts, and coding made the bytes 7.5x fewer." in alone


def test_a_wait_is_known_only_if_every_stage_that_ran_knows_its_own():
    known, unknown, unused = figures(5), figures(5), figures(0)
    del unknown["wait_seconds"], unused["wait_seconds"]
    assert merged([known, known])["wait_seconds"] == pytest.approx(0.2)
    assert merged([unused, known])["wait_seconds"] == pytest.approx(0.1)
    assert "wait_seconds" not in merged([known, unknown])


def test_a_device_that_stays_busy_does_not_hold_up_the_end(monkeypatch):
    monkeypatch.setattr(report, "_PATIENCE_SECONDS", 0.02)
    session, owner = mock.Mock(**{"is_busy.return_value": True}), nn.Module()
    report.Report(lines.Subject("Net", 2), [Source(session, 2)]).speak_during(owner)
    assert report.hear(session.id) == 0
    del owner
    assert session.is_busy.call_count > 1
    session.stats.assert_not_called()
