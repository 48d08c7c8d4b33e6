"""Writing to a pipe or terminal without ever waiting for its reader."""

import os
import select


class Outlet:
    """Holds back what a slow reader cannot take, because the caller also keeps deadlines.

    The descriptor is shared with other processes, so it cannot be made non-blocking.
    """

    _LONGEST_BACKLOG = 4 << 20

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._backlog = bytearray()
        self._poll = select.poll()
        self._poll.register(fd, select.POLLOUT)

    def write(self, data: bytes) -> bool:
        """False if `data` was dropped: the reader is gone or too far behind."""
        fits = len(self._backlog) < self._LONGEST_BACKLOG
        if fits:
            self._backlog += data
        return self.flush(patience=0) and fits

    def flush(self, patience: float | None = None) -> bool:
        """Send the backlog, until the reader stalls for `patience` seconds. False on an error."""
        while self._backlog and self._poll.poll(None if patience is None else patience * 1000):
            whole_lines = self._backlog.rfind(b"\n", 0, select.PIPE_BUF) + 1
            try:
                sent = os.write(self._fd, self._backlog[: whole_lines or select.PIPE_BUF])
            except BlockingIOError:
                continue
            except OSError:
                self._backlog.clear()
                return False
            del self._backlog[:sent]
        return True

    def say(self, text: str) -> None:
        self.write(text.encode(errors="backslashreplace") + b"\n")


stderr = Outlet(2)


def warn(message: str) -> None:
    stderr.say(f"enforcer: {message}")
