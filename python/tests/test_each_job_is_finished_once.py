"""vershm.Queue and vershm.aio.Queue."""

import asyncio
import contextlib
import importlib.util
import itertools
import os
import pickle
import random
import signal
import sys
import threading
import time

import pytest
from support import SEED, Child, Flag, Thread, each, is_waiting, race, until
from support import run_command, run_python

import vershm


class Failure(Exception):
    pass


@pytest.fixture
def new_ordered_store(path):
    vershm.open(path, ordered=True).close()


@pytest.fixture
def db(new_ordered_store, db):
    return db


@pytest.fixture
def jobs(db):
    return vershm.Queue(db, "jobs")


def fill(jobs, *values):
    return [jobs.put(value) for value in values]


def drain_one(jobs):
    with jobs.take() as job:
        return job.value


def drain(jobs):
    values = []
    with contextlib.suppress(vershm.LockTimeoutError):
        while True:
            with jobs.take(timeout=0) as job:
                values.append(job.value)
    return values


def test_jobs_are_plain_records_and_come_out_in_order(db, jobs):
    assert (len(jobs), bool(jobs)) == (0, False)
    keys = fill(jobs, *range(11), None)
    assert keys[0] == "jobs/00000000000000000001"
    assert dict(db) == {**dict(zip(keys, [*range(11), None])), "jobs#last": 12}
    with jobs.take() as first, jobs.take() as second:
        assert (first.key, first.data, first.value, second.value) == (keys[0], b"0", 0, 1)
        assert (len(jobs), bool(jobs)) == (12, True)
    assert drain(jobs) == [*range(2, 11), None]
    with pytest.raises(TimeoutError), jobs.take(timeout=0.001):
        pass


def test_command_serves_the_same_queue(db, jobs):
    fill(jobs, {"n": 1}, 2, 3)
    with jobs.take():
        assert run_command("take", db.path, "jobs/", "--", "cat") == "2"
    assert drain(jobs) == [3]


def test_order_holds_across_processes_whatever_their_clocks_say(jobs):
    def put(number):
        time.time = time.monotonic = lambda: -number
        jobs.put(number)

    for number in range(3):
        Child(put, number).result()
    race(Child, *(lambda who=who: fill(jobs, *([who, n] for n in range(100))) for who in "abc"))
    values = drain(jobs)
    assert values[:3] == [0, 1, 2]
    for who in "abc":
        assert [number for name, number in values[3:] if name == who] == list(range(100))


def test_names_that_are_prefixes_of_each_other_are_apart(db):
    names = ["job", "jobs", "jobs#last", "jobs.urgent", b"\xff", "x" * 1003]
    for number, name in enumerate(names):
        vershm.Queue(db, name).put(number)
    assert [drain(vershm.Queue(db, name)) for name in names] == [[n] for n in range(len(names))]
    for name in "jobs/urgent", "jobs/", "", "x" * 1004:
        with pytest.raises(vershm.InvalidError, match="name"):
            vershm.Queue(db, name)


def test_store_must_be_ordered_and_keep_its_jobs(path):
    def queue_in(name, **options):
        return vershm.Queue(vershm.open(path.with_name(name), max_size="2M", **options), "jobs")

    with pytest.raises(vershm.IncompatibleError, match="ordered=True"):
        queue_in("plain")
    with pytest.raises(vershm.IncompatibleError, match="evicts"):
        queue_in("cache", ordered=True, evict=True)
    queue_in("expiring", ordered=True, evict="expiring").put(b"")
    reader = queue_in("expiring", readonly=True)
    assert len(reader) == 1
    for call in lambda: reader.put(b""), lambda: drain(reader):
        with pytest.raises(vershm.ReadOnlyError):
            call()


def test_misuse_is_refused(db, jobs, path):
    tasks, other = vershm.aio.Store(db), vershm.open(path.with_name("other"))
    for call in (
        lambda: vershm.Queue(tasks, "jobs"),
        lambda: vershm.aio.Queue(db, "jobs"),
        lambda: vershm.Queue(db, 1),
        lambda: jobs.put(object()),
        lambda: jobs.put(1, txn=db),
        lambda: asyncio.run(vershm.aio.Queue(tasks, "jobs").put(1, txn=db.transaction())),
    ):
        with pytest.raises(TypeError):
            call()
    jobs.put(1)
    with jobs.take() as used:
        pass
    for call in (
        lambda: jobs.put(1, txn=other.transaction()),
        lambda: jobs.take(timeout=-1),
        lambda: jobs.take().value,
        lambda: jobs.take().txn,
        lambda: jobs.take().__exit__(None, None, None),
        used.__enter__,
    ):
        with pytest.raises(vershm.InvalidError):
            call()
    assert not jobs


def test_lost_counter_neither_overwrites_a_job_nor_passes_it(db, jobs):
    fill(jobs, 1, 2, 3)
    with jobs.take():
        del db["jobs#last"]
    db.put_many({"jobs/0 by hand": "named", "jobs/00000000000000000005": 5})
    jobs.put(6)
    db["jobs/00000000000000000007"] = 7
    asyncio.run(vershm.aio.Queue(vershm.aio.Store(db), "jobs").put(8))
    assert drain(jobs) == ["named", 2, 3, 5, 6, 7, 8]


@pytest.mark.parametrize("error", [Failure, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("writes", [False, True])
def test_exception_sends_the_job_to_the_back_in_one_commit(db, jobs, error, writes):
    key, _ = fill(jobs, ["first"], "second")
    db.touch(key, 3600)
    before = db.stat(quick=True)["commits"]
    with pytest.raises(error), jobs.take() as job:
        job.value.append("changed")
        if writes:
            job.txn["result"] = job.txn.get("read")
            db["read"] = 1
        raise error
    assert db.stat(quick=True)["commits"] - before == 2 + writes  # One is the counter's.
    assert "result" not in db
    assert [record.expires_at is None for record in db.scan("jobs/")] == [True, False]
    assert drain(jobs) == ["second", ["first"]]


def test_no_taker_comes_between_a_failed_transaction_and_the_move(db, jobs, monkeypatch):
    reset, taken = vershm.Transaction._reset, []

    def reset_and_take(txn):
        reset(txn)
        taken.append(Child(lambda: drain_one(jobs)).result())

    fill(jobs, "first", "second")
    monkeypatch.setattr(vershm.Transaction, "_reset", reset_and_take)
    with pytest.raises(Failure), jobs.take() as job:
        job.txn["result"] = 1
        raise Failure
    assert (taken, drain(jobs)) == (["second"], ["first"])


def test_failed_job_goes_behind_jobs_with_other_keys(db, jobs):
    db.put_many({"jobs/a": "bad", "jobs/b": "worse", "jobs/c": "good"})
    seen = []
    for _ in range(7):
        with contextlib.suppress(Failure), jobs.take(timeout=0) as job:
            seen.append(job.value)
            if job.value != "good":
                raise Failure
    assert seen == ["bad", "worse", "good", "bad", "worse", "bad", "worse"]
    assert {len(record.key) for record in db.scan("jobs/")} == {len("jobs/c+") + 20}


def test_value_that_cannot_be_decoded_blocks_nobody_and_can_be_dropped(db, jobs):
    with vershm.open(db.path) as raw:
        vershm.Queue(raw, "jobs").put(b"{\xff")
    jobs.put("good")
    with pytest.raises(ValueError), jobs.take() as job:
        job.value
    with jobs.take() as job:
        assert job.value == "good"
    with jobs.take() as job, pytest.raises(ValueError):
        assert job.data == b"{\xff"
        job.value
    assert not jobs


def test_writes_and_new_jobs_commit_with_the_removal(db, jobs):
    fill(jobs, 1, 2)
    with jobs.take() as job:
        job.txn["result"] = job.value
        jobs.put(3, txn=job.txn)
        assert "result" not in db and len(jobs) == 2
    assert db["result"] == 1
    with pytest.raises(vershm.ConflictError), jobs.take() as job:
        job.txn.add("result")
        db["result"] = 5
    with jobs.take() as job:
        job.txn.abort()
    with pytest.raises(Failure), jobs.take() as job:
        assert job.value == 2
        job.txn.commit()
        raise Failure
    assert (db["result"], drain(jobs)) == (5, [3])


def test_transactions_that_put_do_not_conflict(db, jobs):
    first, aborted, last = transactions = [db.transaction() for _ in range(3)]
    for number, txn in enumerate(transactions):
        jobs.put(number, txn=txn)
    assert not jobs
    last.commit(), aborted.abort(), first.commit()
    assert drain(jobs) == [0, 2]


def test_full_store_can_be_worked_off(path):
    with vershm.open(path, ordered=True, max_size="2M") as db:
        jobs, values = vershm.Queue(db, "jobs"), []
        for size in 100_000, 4000, 100:
            with pytest.raises(vershm.FullError):
                while True:
                    jobs.put(value := str(len(values)).encode().ljust(size))
                    values.append(value)
        for writes in False, True:
            with pytest.raises(Failure), jobs.take(timeout=0) as job:
                assert not writes or job.txn
                raise Failure
        # A newcomer has no memory of its own yet.
        assert Child(lambda: drain(jobs) == values).result()
        jobs.put(values[0])
        db.check()


def test_job_keeps_its_place_when_its_taker_dies(jobs):
    fill(jobs, "first", "second")
    taken = Flag()

    def hold():
        with jobs.take():
            taken.set()
            signal.pause()

    holder = Child(hold)
    taken.wait()
    assert drain(jobs) == ["second"]
    waiter = Thread(drain_one, jobs).waiting()
    holder.kill()
    assert waiter.result() == "first"


def test_each_job_is_finished_once_while_workers_are_killed(db, jobs):
    rng, numbers = random.Random(SEED), itertools.count()

    def work(seed):
        luck = random.Random(seed)
        while True:
            with contextlib.suppress(Failure, vershm.ConflictError), jobs.take() as job:
                job.txn.add(f"done/{job.value}")
                if luck.random() < 0.03:
                    os.kill(os.getpid(), signal.SIGSTOP)  # So that many kills hit a job's holder.
                if luck.random() < 0.05:
                    raise Failure

    workers = [Child(work, rng.random()) for _ in range(3)]
    for _ in range(15):
        fill(jobs, *itertools.islice(numbers, 40))
        left = len(workers) + rng.randrange(40)
        until(lambda: wake(workers[-1]) or len(jobs) <= left)
        workers.pop(rng.randrange(len(workers))).kill()
        workers.append(Child(work, rng.random()))
    until(lambda: any(map(wake, workers)) or not jobs)
    assert dict(record[:2] for record in db.scan("done/")) == {
        f"done/{number}": 1 for number in range(next(numbers))
    }


def wake(child):
    os.kill(child.pid, signal.SIGCONT)


@pytest.mark.parametrize("writes", [False, True])
@each("details", {"end": (None, None, None), "exception": (Failure, Failure(), None)})
def test_child_forked_inside_the_block_cannot_touch_the_job(db, jobs, details, writes):
    def leave():
        with contextlib.suppress(vershm.InvalidError):
            job.__exit__(*details)
        return drain(jobs)

    key, _ = fill(jobs, "first", "second")
    with jobs.take() as job:
        assert not writes or job.txn
        assert Child(leave).result() == ["second"]
        assert key in db
    assert not jobs


def test_queue_is_pickled_as_its_store_and_name(db, jobs):
    pickle.loads(pickle.dumps(jobs)).put([1])
    tasks = pickle.loads(pickle.dumps(vershm.aio.Queue(vershm.aio.Store(db), "jobs")))
    asyncio.run(tasks.put([2]))
    assert drain(jobs) == [[1], [2]]
    assert repr(tasks) == repr(jobs).replace("vershm.", "vershm.aio.", 1)


def test_ctrl_c_ends_the_wait_for_a_job(jobs):
    main = threading.main_thread()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            Thread(lambda: until(lambda: is_waiting(main)) or os.kill(os.getpid(), signal.SIGINT))
            drain_one(jobs)
    finally:
        signal.signal(signal.SIGINT, before)
    jobs.put(1)
    assert drain(jobs) == [1] and caught.traceback


@pytest.mark.parametrize("writes", [False, True])
def test_interrupt_at_any_step_leaves_the_job_free_and_single(jobs, writes):
    def profile(frame, event, argument):
        if event == "call" and "vershm/" in frame.f_code.co_filename and next(steps) == step:
            raise KeyboardInterrupt

    for step in itertools.count():
        steps = itertools.count()
        jobs.put(step)
        # The traceback keeps the job and its transactions alive.
        with pytest.raises((KeyboardInterrupt, Failure)) as caught:
            sys.setprofile(profile)
            try:
                with jobs.take() as job:
                    assert not writes or job.txn
                    raise Failure
            finally:
                sys.setprofile(None)
        assert drain(jobs) == [step]
        if caught.type is Failure:
            break
    assert step > 10


def test_many_tasks_on_one_thread_take_jobs_at_once(db):
    takers, count = 50, 300
    jobs, failed = vershm.aio.Queue(vershm.aio.Store(db), "jobs"), set()

    async def work(all_have_one):
        async with jobs.take():
            await all_have_one.wait()
        while True:
            with contextlib.suppress(Failure, vershm.ConflictError):
                async with jobs.take() as job:
                    if job.value % 2:
                        await job.txn.add(f"done/{job.value}")
                    await asyncio.sleep(0)
                    if job.value % 5 == 0 and job.value not in failed:
                        failed.add(job.value)
                        raise Failure
                    if job.value % 2 == 0:
                        db.add(f"done/{job.value}")

    async def main():
        barrier = asyncio.Barrier(takers)
        tasks = [asyncio.create_task(work(barrier)) for _ in range(takers)]
        await asyncio.sleep(0)
        Child(fill, vershm.Queue(db, "jobs"), *[None] * takers).result()
        async with vershm.aio.Store(db).transaction() as txn:
            for number in range(count):
                await jobs.put(number, txn=txn)
        while next(db.scan("jobs/"), None):
            await asyncio.sleep(0.001)
        for task in tasks:
            task.cancel()
        ends = await asyncio.gather(*tasks, return_exceptions=True)
        assert {type(end) for end in ends} == {asyncio.CancelledError}
        assert await jobs.count() == 0

    asyncio.run(main())
    assert [record.value for record in db.scan("done/")] == [1] * count
    assert len(failed) == count // 5


@pytest.mark.parametrize("writes", [False, True])
@pytest.mark.parametrize("cancels", [1, 2, 0])
def test_cancelled_or_dropped_block_frees_its_job(db, jobs, writes, cancels):
    async def work():
        async with vershm.aio.Queue(vershm.aio.Store(db), "jobs").take() as job:
            if writes:
                job.txn["result"] = 1
            await asyncio.Future()

    async def main():
        if not cancels:
            coroutine = work()
            coroutine.send(None)
            return coroutine.close()
        task = asyncio.create_task(work())
        for _ in range(cancels):
            await asyncio.sleep(0)
            task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    fill(jobs, "first", "second")
    asyncio.run(main())
    assert drain(jobs) == ["second", "first"] and "result" not in db


GREENLETS = """
from gevent import monkey
monkey.patch_all()
import sys, gevent, vershm

jobs = vershm.Queue(vershm.open(sys.argv[1], codec="json", ordered=True), "jobs")

def take(seconds):
    with jobs.take() as job:
        gevent.sleep(seconds)
        return job.value

takers = [gevent.spawn(take, 0.001) for _ in range(3)]
gevent.sleep(0)
for number in range(3):
    jobs.put(number)
print(sorted(taker.get() for taker in takers))
jobs.put("slow"), jobs.put("next")
print(gevent.with_timeout(0.001, take, 1000, timeout_value="gave up"), take(0), take(0))
"""


@pytest.mark.outside
@pytest.mark.skipif(not importlib.util.find_spec("gevent"), reason="needs gevent")
def test_greenlets_wait_for_jobs_side_by_side(path):
    assert run_python("-c", GREENLETS, path) == "[0, 1, 2]\ngave up next slow\n"
