"""A strict model of one GPU: work waits on its stream until the host waits for it."""

import collections
import itertools
import threading
import weakref

import numpy as np


class OutOfMemoryError(MemoryError):
    pass


def root_of(array):
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def poisoned(shape, dtype):
    return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 0, dtype)


class Gpu:
    def __init__(self):
        self.lock = threading.RLock()
        self.null_stream = Stream(self)
        self.streams = [self.null_stream]
        self._local = threading.local()
        self.is_reversed = False  # the order of threads and of blocks
        self.memory, self.used = 2**32, 0
        self.pinned = weakref.WeakValueDictionary()
        self.log = []  # ("queue" or "run", what, stream)
        self.downloads = []  # the shapes that crossed to the host
        self.violations = []
        self.clock = itertools.count()
        self.shared_bytes = 99 * 1024  # that a block may opt in to
        self.allocations = weakref.WeakValueDictionary()  # by their first address
        self.counts = collections.Counter()  # of waits, streams, captures and launches

    def memory_at(self, address):
        """The array that a kernel's pointer leads into."""
        with self.lock:
            if not (found := self.allocations.get(address)):
                starts = [start for start in list(self.allocations) if start <= address]
                found = self.allocations.get(max(starts, default=0))
            assert found, "a pointer leads to freed memory"
            assert address <= found.data.ctypes.data + found.size, "a pointer leads to freed memory"
            return found.data

    def of_thread(self, name, first):
        return self._local.__dict__.setdefault(name, first)

    @property
    def stream_stack(self):
        return self.of_thread("stack", [self.null_stream])

    def is_idle(self):
        return not any(stream.queue for stream in self.streams if stream is not self.null_stream)


class Allocation:
    """Freed memory goes back at once to the pool of the stream that allocated it."""

    def __init__(self, gpu, data):
        self.gpu, self.stream, self.size, self.key = gpu, gpu.stream_stack[-1], 0, id(root_of(data))
        with gpu.lock:
            if gpu.used + data.nbytes > gpu.memory:
                raise OutOfMemoryError(f"out of memory allocating {data.nbytes} bytes")
            self.size = data.nbytes
            gpu.used += self.size
            self.data, gpu.allocations[data.ctypes.data] = data, self

    def __del__(self):
        with self.gpu.lock:
            self.gpu.used -= self.size
            for stream in self.gpu.streams:
                users = [work.what for work in list(stream.queue) if self.key in work.keys]
                if users and self.size and stream is not self.stream:
                    self.gpu.violations.append(f"freed while {users[0]} waits on another stream")


Work = collections.namedtuple("Work", "what run keys")


class Stream:
    def __init__(self, gpu, non_blocking=True):
        assert non_blocking, "a blocking stream would wait for the null stream"
        self.gpu, self.queue, self.queued, self.finished = gpu, collections.deque(), 0, 0
        self.captured = None
        self.follows = {}  # for each other stream, how much of its work this one has waited for

    @property
    def ptr(self):
        return 0 if self is self.gpu.null_stream else id(self)

    def is_capturing(self):
        return self.captured is not None

    def use(self):
        self.gpu.stream_stack[-1] = self

    def __enter__(self):
        self.gpu.stream_stack.append(self)
        return self

    def __exit__(self, *_):
        self.gpu.stream_stack.pop()

    def enqueue(self, what, run, arrays=()):
        if self.is_capturing():
            assert what == "array", f"a graph must not hold this {what}"
            return self.captured.append(lambda stream: stream.enqueue(what, run, arrays))
        with self.gpu.lock:
            if self not in self.gpu.streams:
                self.gpu.streams = [s for s in self.gpu.streams if s.queue] + [self]
            work = Work(what, run, {id(root_of(array)) for array in arrays})
            self._look_for_races(work)
            self.queue.append(work)
            self.queued += 1
            self.gpu.log.append(("queue", what, self))

    def _look_for_races(self, work):
        """Every copy writes or reads all of its array, so no kernel may use that meanwhile."""
        for other in self.gpu.streams:
            first = max(self.follows.get(other, 0) - other.finished, 0)
            for rival in list(other.queue)[first:] if other is not self else ():
                if {work.what, rival.what} & {"upload", "download"} and work.keys & rival.keys:
                    self.gpu.violations.append(f"{work.what} does not wait for {rival.what}")

    def run_until(self, count):
        with self.gpu.lock:
            while self.finished < count:
                work = self.queue.popleft()
                self.finished += 1
                work.run()
                self.gpu.log.append(("run", work.what, self))

    def synchronize(self):
        assert not self.is_capturing(), "a wait during a capture"
        self.gpu.counts["wait"] += 1
        self.run_until(self.queued)

    def begin_capture(self):
        assert self is not self.gpu.null_stream
        self.gpu.counts["capture"] += 1
        self.captured = []

    def end_capture(self):
        graph, self.captured = Graph(self.captured), None
        return graph

    def record(self, event=None):
        with self.gpu.lock:
            self.enqueue("record", lambda: setattr(event, "time", next(self.gpu.clock)))
            event.stream, event.place = self, self.queued
            event.follows = self.follows | {self: self.queued}
        return event

    def wait_event(self, event):
        other, place = event.stream, event.place
        for stream, count in event.follows.items():
            self.follows[stream] = max(self.follows.get(stream, 0), count)
        self.enqueue("wait", lambda: other.run_until(place))


class Graph:
    """It holds addresses, and not the memory at them."""

    def __init__(self, launches):
        self._launches = launches

    def launch(self, stream=None):
        stream.gpu.counts["launch"] += 1
        for queue_on in self._launches:
            queue_on(stream)


class Event:
    def __init__(self, block=False, disable_timing=False, interprocess=False):
        assert block, "a spinning event takes a core from the finisher"
        self.is_timed, self.time = not disable_timing, None

    @property
    def done(self):
        return self.stream.finished >= self.place

    def synchronize(self):
        self.stream.gpu.counts["wait"] += 1
        self.stream.run_until(self.place)


def get_elapsed_time(start_event, end_event):
    """In ticks of the model's own order, which say nothing about speed."""
    assert start_event.is_timed
    assert end_event.is_timed
    return end_event.time - start_event.time
