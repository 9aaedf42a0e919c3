"""Ending all that a program started, and doing so when the study itself is killed.

This file also runs as a script, beside each program. It starts quickly, since it imports nothing
of weight until there is something to end.
"""

import os
import sys
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    import psutil

GRACE_SECONDS = 2.0  # for a solver to hand back its licence before it is killed

Leader = tuple[int, float]  # of a session: its id, and a time by which it had begun


def is_alive(process: "psutil.Process") -> bool:
    import psutil

    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def family(mark: str, leader: Leader | None) -> set["psutil.Process"]:
    """The processes of `leader`'s session or with the variable `mark`, and their descendants.

    A process can leave its group, its session, its parent or its environment, but hardly all.
    """
    from contextlib import suppress

    import psutil

    found, session = set(), leader[0] if leader and os.name == "posix" else None
    with suppress(psutil.Error):
        if leader and psutil.Process(leader[0]).create_time() > leader[1] + 2:
            session = None  # the id has passed to a stranger
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if (session and os.getsid(pid) == session) or mark in process.environ():
                found |= {process, *process.children(recursive=True)}
    return set(filter(is_alive, found))


def end_family(mark: str, leader: Leader | None, grace: float = GRACE_SECONDS) -> None:
    from contextlib import suppress

    import psutil

    members = family(mark, leader)
    try:
        for member in members:
            with suppress(psutil.Error):
                member.terminate()
        deadline = time.monotonic() + grace
        while any(map(is_alive, members)) and time.monotonic() < deadline:
            time.sleep(0.02)
    finally:
        killed: set[psutil.Process] = set()
        while members := members and (members | family(mark, leader)) - killed:  # newborn too
            for member in members:
                with suppress(psutil.Error):
                    member.kill()
            killed |= members


def _watch(mark: str, study: int, psutil_folder: str) -> None:
    """The input names the leader, and closes when the study dies, by whatever means."""
    import select

    said = b""
    while os.name != "posix" or os.getppid() == study:  # a fork may hold the input open
        if os.name != "posix" or select.select([0], [], [], 1.0)[0]:
            if not (more := os.read(0, 64)):
                break
            said += more
    sys.path.append(psutil_folder)
    end_family(mark, (int(said.split()[0]), float(said.split()[1])) if said else None)


if __name__ == "__main__":
    _watch(sys.argv[1], int(sys.argv[2]), sys.argv[3])
