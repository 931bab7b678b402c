"""A function that stays on the client, and is called there once, when a task first asks."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import copy_context
from typing import Any, Generic, Self, TypeVar
from uuid import uuid4

import dask.base
import dask.local
import dask.threaded
from distributed import Client, Event, Variable, get_client
from distributed.protocol import pickle

from dask_rom.cluster.workers import current_client, unlogged
from dask_rom.solvers.cancellation import CHECK_SECONDS, CancellationToken

Question = TypeVar("Question")
Answer = TypeVar("Answer")
#: What a function returned, and what it raised. One of them is None.
_Outcome = tuple[Any, Exception | None]

#: The open calls of this process, by name, for tasks that run in its threads.
_OPEN: dict[str, "_Once"] = {}


def tasks_can_call_back() -> bool:
    """Return whether tasks reach the client. From a plain pool of processes, nothing leads back."""
    in_this_process = (None, dask.threaded.get, dask.local.get_sync)
    return current_client() is not None or dask.base.get_scheduler() in in_this_process


class ClientCall(Generic[Question, Answer]):
    """Open it with `with` on the client, and send it to the tasks. Every task gets one answer."""

    def __init__(self, function: Callable[[Question], Answer]) -> None:
        self._name, self._token = f"dask_rom-{uuid4().hex}", CancellationToken()
        self._once, self._stack = _Once(function), ExitStack()

    def __getstate__(self) -> dict[str, Any]:
        return {"_name": self._name, "_token": self._token}

    def __enter__(self) -> Self:
        _OPEN[self._name] = self._once
        self._stack.callback(_OPEN.pop, self._name)
        self._stack.enter_context(self._token)
        if client := current_client():
            self._serve(client)
        return self

    def __exit__(self, *_error: object) -> None:
        self._stack.close()

    def result(self) -> Answer | None:
        """Return the answer, or None if there is none yet. Raises what the function raised."""
        self._token.check()
        if once := _OPEN.get(self._name):
            return _unpack(once.outcome) if once.outcome else None
        answer = _Slot(f"{self._name}-answer", get_client())
        return _unpack(answer.get()) if answer.filled.is_set() else None

    def ask(self, question: Question) -> Answer:
        """Return the answer to this question, or to that of a task that asked sooner."""
        self._token.check()
        if once := _OPEN.get(self._name):
            return _unpack(once.call(question))
        asked, answer = self._slots(get_client())
        if not asked.filled.is_set():
            asked.put(question)
        while not answer.filled.wait(CHECK_SECONDS):
            self._token.check()
        return _unpack(answer.get())

    def _slots(self, client: Client) -> tuple["_Slot", "_Slot"]:
        return _Slot(f"{self._name}-question", client), _Slot(f"{self._name}-answer", client)

    def _serve(self, client: Client) -> None:
        """Answer in a thread, since the client's own waits for the tasks."""
        (asked, answer), is_over = self._slots(client), threading.Event()

        def serve() -> None:
            try:
                asked.filled.wait()
                if not is_over.is_set():
                    answer.put(self._once.call(asked.get()))
            except Exception as error:  # a task that got no answer would wait for ever
                if client.status == "running":
                    answer.put((None, error))

        def stop() -> None:
            is_over.set()
            if client.status == "running":
                asked.filled.set()
                server.join()
                asked.delete()
                answer.delete()

        server = threading.Thread(target=copy_context().run, args=(serve,), daemon=True)
        server.start()
        self._stack.callback(stop)


class _Once:
    """A function, and the outcome of its only call."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self._lock = function, threading.Lock()
        self.outcome: _Outcome | None = None

    def call(self, question: Any) -> _Outcome:
        with self._lock:
            if self.outcome is None:
                try:
                    self.outcome = self._function(question), None
                except Exception as error:
                    self.outcome = None, error
            return self.outcome


class _Slot:
    """A value that the scheduler holds for the client and the workers."""

    def __init__(self, name: str, client: Client) -> None:
        self.filled, self._value = Event(name, client), Variable(name, client)

    def put(self, value: Any) -> None:
        self._value.set(pickle.dumps(value))
        self.filled.set()

    def get(self) -> Any:
        return pickle.loads(self._value.get())

    def delete(self) -> None:
        self.filled.clear()
        self._value.delete()


def _unpack(outcome: _Outcome) -> Any:
    answer, error = outcome
    if error:
        raise unlogged(error)
    return answer
