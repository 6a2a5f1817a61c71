import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import threadpoolctl

import ooreg
from ooreg.engine.checkpoint import VERSION, Checkpoint
from ooreg.engine.job import MOST_TASKS, Merger, group_tasks
from ooreg.engine.threads import result_of
from ooreg.passes.gram import GramPass
from ooreg.sources.frames.streams import Stream
from tests.fixtures.models import CHECKPOINTED, RESUMED, sampled_glm
from tests.support import LINE, chunks, close, mixed, same_fit

DATA = mixed(400_000)[["y", "yes", "x", "z", "a", "g", "w"]]


@pytest.fixture(scope="module")
def one_file(tmp_path_factory):
    DATA.to_parquet(path := tmp_path_factory.mktemp("data") / "one.parquet", row_group_size=25_000)
    return path


@pytest.mark.parametrize("options", [{}, {"solver": "qr"}, {"solver": "cg"}, {"cluster": "g"}, {"family": "binomial"}])
def test_the_same_bits_on_any_number_of_threads(one_file, options):
    model = ooreg.glm if "family" in options else ooreg.lm
    fits = [
        model("yes ~ scale(x) + z * a", one_file, weights="w", threads=threads, **options) for threads in (1, 2, 5, 5)
    ]
    assert len({(fit.coef.to_numpy().tobytes(), fit.vcov.to_numpy().tobytes()) for fit in fits}) == 1


def test_row_groups_of_one_file_run_side_by_side_with_one_blas_thread_each(one_file, monkeypatch):
    both, seen, update = threading.Barrier(2, timeout=200), {}, GramPass.update

    def meet(*arguments):
        if threading.get_ident() not in seen:
            seen[threading.get_ident()] = {
                pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["internal_api"] == "openblas"
            }
            both.wait()
        update(*arguments)

    before = threadpoolctl.threadpool_info()
    monkeypatch.setattr(GramPass, "update", meet)
    ooreg.lm("y ~ x + z", one_file, threads=2)
    assert list(seen.values()) == [{1}, {1}]
    assert threadpoolctl.threadpool_info()[: len(before)] == before


def test_states_merge_in_a_tree_of_bounded_depth():
    class Text(str):
        def merge(self, other):
            return Text(f"({self}{other})")

    def merged(depth):
        merger = Merger(depth)
        for letter in "abcdefg":
            merger.add(Text(letter))
        return merger.finish()

    assert [merged(depth) for depth in (9, 1, 0)] == [
        "(((ab)(cd))((ef)g))",
        "((((ab)(cd))(ef))g)",
        "((((((ab)c)d)e)f)g)",
    ]


def test_any_number_of_partitions_makes_few_tasks_in_order():
    partitions = [Stream(number, 10**6) for number in range(100_000)]
    tasks = group_tasks(partitions, 1000)
    assert len(tasks) == MOST_TASKS
    assert [part for task in tasks for part in task] == partitions


@pytest.mark.slow
def test_memory_does_not_creep_with_row_groups_or_their_size(tmp_path):
    """Arrow's pool and Python's tracer count bytes exactly, so this does not depend on the machine."""
    script = (
        "import sys, tracemalloc, pyarrow, ooreg; "
        "fit = lambda path: ooreg.lm('y ~ .', path, memory='40MB', threads=1); "
        "fit(sys.argv[1]); tracemalloc.start(); fit(sys.argv[1]); "
        "print(tracemalloc.get_traced_memory()[1] + pyarrow.default_memory_pool().max_memory())"
    )
    peaks, random = [], np.random.default_rng(0)
    for rows, group in ((600_000, 60_000), (6_000_000, 60_000), (600_000, 600_000), (6_000_000, 6_000_000)):
        pq.write_table(
            pa.table({name: random.normal(size=rows).astype("float32") for name in "xzy"}),
            tmp_path / "data",
            row_group_size=group,
        )
        peaks.append(int(subprocess.check_output([sys.executable, "-c", script, tmp_path / "data"])))
    assert max(peaks) < 40e6
    assert peaks[1] < 1.15 * peaks[0]
    assert peaks[3] < 1.15 * peaks[2]


def test_progress_shows_rows_per_second_and_time_left(one_file, capsys):
    ooreg.lm("y ~ x", one_file)
    assert capsys.readouterr() == ("", "")
    ooreg.lm("y ~ x", one_file, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "Pass 1" in err
    assert "/400k [00:00<" in err
    assert " rows/s" in err


def test_ctrl_c_stops_the_other_threads(one_file, monkeypatch, interruptible):
    blocks, update, before = itertools.count(), GramPass.update, set(threading.enumerate())
    waiting, interrupted = threading.Event(), threading.Event()

    def interrupt(*arguments):
        if next(blocks) == 0 and waiting.wait(200):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        interrupted.wait(200)
        update(*arguments)

    monkeypatch.setattr("ooreg.engine.threads.result_of", lambda future: waiting.set() or result_of(future))
    monkeypatch.setattr(GramPass, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ooreg.lm("y ~ x", one_file, threads=2, memory="60MB")
    interrupted.set()
    for thread in set(threading.enumerate()) - before:
        if thread.name.startswith("ooreg"):
            thread.join()
    assert next(blocks) <= 3


KILLED = """
import os, signal, sys, ooreg
from ooreg.engine import checkpoint
from ooreg.engine import runner
checkpoint._LEAST_INTERVAL = checkpoint._WORK_PER_WRITE = 0
path, folder, family, last = sys.argv[1:]
tasks, fold = [], runner.fold

def counted(*arguments):
    tasks.append(1)
    if len(tasks) == int(last):
        os.kill(os.getpid(), signal.SIGKILL)
    return fold(*arguments)

runner.fold = counted
options = dict(checkpoint=folder, threads=1, cluster="g")
if family == "none":
    fit = ooreg.lm("yes ~ ns(x, df=3) + a", path, **options)
else:
    fit = ooreg.glm("yes ~ x + a", path, family=family, **options)
print(len(tasks), fit.vcov.to_numpy().tobytes().hex())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("family", ["none", "binomial"])
def test_a_killed_fit_resumes_to_the_same_bits(one_file, tmp_path, family):
    def run(folder, last):
        return subprocess.run(
            [sys.executable, "-c", KILLED, one_file, tmp_path / folder, family, str(last)],
            capture_output=True,
            text=True,
        )

    total, bits = run("whole", 0).stdout.split()
    stops = [2, int(total) // 2]
    assert [run("broken", last).returncode for last in stops] == [-signal.SIGKILL] * 2
    assert run("broken", 0).stdout.split() == [str(int(total) - sum(stops) + len(stops)), bits]


def test_a_checkpoint_of_other_data_or_another_model_is_refused(tmp_path):
    LINE.to_csv(path := tmp_path / "b.csv")
    ooreg.lm("y ~ x", path, checkpoint=tmp_path / "files")
    ooreg.lm("y ~ x", LINE, checkpoint=tmp_path / "frame")
    for formula, options in (("y ~ w", {}), ("y ~ x", {"weights": "w"}), ("y ~ x", {"ridge": 1})):
        with pytest.raises(ooreg.OoregError, match="another model"):
            ooreg.lm(formula, path, checkpoint=tmp_path / "files", **options)
    LINE.assign(y=LINE.y + 10).to_csv(path)
    for data, folder in ((path, "files"), (LINE.assign(x=LINE.x[::-1].to_numpy()), "frame")):
        with pytest.raises(ooreg.OoregError, match="other data"):
            ooreg.lm("y ~ x", data, checkpoint=tmp_path / folder)
    with pytest.raises(ooreg.OoregError, match="iterator"):
        ooreg.lm("y ~ x", lambda: [LINE], checkpoint=tmp_path / "stream")


@pytest.mark.parametrize(
    "fit",
    [
        lambda data, **options: ooreg.lm("y ~ x + a | g + h", data, cluster=["g", "b"], **options),
        lambda data, **options: ooreg.lm("y ~ bs(x, df=4) + a", data, solver="cg", vcov="HC3", **options),
        lambda data, **options: ooreg.glm("count ~ x + a", data, family="poisson", solver="lbfgs", **options),
        lambda data, **options: ooreg.elastic_net("y ~ x + a", data, **options),
    ],
)
def test_every_kind_of_pass_resumes_without_reading(fit, tmp_path, monkeypatch):
    first = fit(chunks(mixed(), 3), checkpoint=tmp_path)
    monkeypatch.delattr("ooreg.engine.runner.fold")
    assert fit(chunks(mixed(), 3), checkpoint=tmp_path).coef.equals(first.coef)


def test_a_damaged_pass_is_run_again(tmp_path):
    first = ooreg.lm("y ~ x", LINE, checkpoint=tmp_path)
    os.truncate(next(tmp_path.glob("pass-*")), 100)
    with pytest.warns(ooreg.OoregWarning, match="run again"):
        same_fit(ooreg.lm("y ~ x", LINE, checkpoint=tmp_path), first)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_checkpoint_of_every_format_opens(tmp_path, version):
    from ooreg.storage.codec import read_archive

    folder = shutil.copytree(Path(__file__).parent.parent / "fixtures" / f"checkpoint-v{version}", tmp_path / "old")
    assert all(read_archive(path, "ooreg checkpoint", VERSION).states for path in folder.glob("pass-*"))
    close(ooreg.lm(**CHECKPOINTED, checkpoint=folder).vcov, ooreg.lm(**CHECKPOINTED).vcov)


def test_a_checkpoint_of_an_earlier_algorithm_leads_to_the_right_answer(tmp_path):
    folder = shutil.copytree(Path(__file__).parent.parent / "fixtures" / "checkpoint-v1-sampled", tmp_path / "old")
    same_fit(sampled_glm(checkpoint=folder), sampled_glm())


@pytest.mark.parametrize("name", ["absorbed", "path", "matrix"])
def test_an_old_checkpoint_lends_the_passes_that_are_still_asked_for(tmp_path, monkeypatch, name):
    """Later passes are named by bits that LAPACK gave, so another processor may run them again."""
    folder = shutil.copytree(Path(__file__).parent.parent / "fixtures" / f"checkpoint-v3-{name}", tmp_path / "old")
    found, load = [], Checkpoint.load
    monkeypatch.setattr(Checkpoint, "load", lambda *arguments: found.append(load(*arguments)) or found[-1])
    RESUMED[name](checkpoint=folder)
    assert len(found[:2]) == 2
    assert None not in found[: 1 if name == "matrix" else 2]


def test_a_checkpoint_knows_the_order_of_levels_and_the_encoding(tmp_path):
    rows = LINE.assign(g=list("ababab"))
    ooreg.lm("y ~ g", rows.astype({"g": pd.CategoricalDtype(["a", "b"])}), checkpoint=tmp_path / "order")
    with pytest.raises(ooreg.OoregError, match="another order"):
        ooreg.lm("y ~ g", rows.astype({"g": pd.CategoricalDtype(["b", "a"])}), checkpoint=tmp_path / "order")
    rows.replace("a", "é").to_csv(path := tmp_path / "rows.csv", encoding="latin-1")
    ooreg.lm("y ~ g", path, encoding="latin-1", checkpoint=tmp_path / "text")
    with pytest.raises(ooreg.OoregError, match="another way"):
        ooreg.lm("y ~ g", path, encoding="cp1251", checkpoint=tmp_path / "text")


@pytest.mark.parametrize("column", ["x", "a", "w", "y"])
@pytest.mark.parametrize("scale", [1, 1e18])
def test_any_column_that_changes_between_passes_is_noticed(column, scale):
    calls, rows = [], DATA[:60_000].assign(time=lambda rows: scale * rows.z)

    def frames():
        calls.append(1)
        return [rows.assign(**{column: rows[column].to_numpy()[::-1]}) if len(calls) > 2 else rows]

    with pytest.raises(ooreg.OoregError, match="changed between passes"):
        ooreg.lm("y ~ x + a + time", frames, weights="w", vcov="HC1")
