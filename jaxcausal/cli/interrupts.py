"""Ctrl-C ends the command at any moment, with one line and no traceback. This module must load at once."""

import os
import signal
import sys
import time
from types import FrameType

CODE = 130
_GRACE_SECONDS = 1.0  # For an interrupted command to end by itself.


def announce() -> None:
    print("error: Interrupted.", file=sys.stderr, flush=True)


def _on_signal(_: int, frame: FrameType | None) -> None:
    """A library that is being imported would print the exception, or turn it into another."""
    while frame and "importlib._bootstrap" not in frame.f_code.co_filename:
        frame = frame.f_back
    if frame:
        announce()
        os._exit(CODE)
    raise KeyboardInterrupt


def take_over() -> None:
    """Nothing can stop XLA's compiler, and Python would wait for it. Files appear whole or not at all."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:  # As for a shell's background job.
        return
    signal.signal(signal.SIGINT, _on_signal)
    import socket
    import threading

    usual = sys.unraisablehook
    sys.unraisablehook = lambda found: None if found.exc_type is KeyboardInterrupt else usual(found)
    listener, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())

    def watch() -> None:
        while listener.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(_GRACE_SECONDS)
        os._exit(CODE)

    threading.Thread(target=watch, daemon=True).start()
