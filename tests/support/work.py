"""Work for a child process, which finds it by name and so cannot take it from a test module."""

import ctypes
import os


def build():
    actions = {
        "pid": os.getpid,
        "raise": lambda: 1 / 0,
        "crash": lambda: ctypes.string_at(0),
        "hang": lambda: ctypes.PyDLL(None).sleep(120),  # without letting go of the interpreter
    }
    return lambda request: actions[request]()


def fatal(shared, item):
    return os._exit(1) if item == "poison" else item
