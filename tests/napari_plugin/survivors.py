"""Which processes a run has started, and which of them still run."""

import psutil


def started():
    return psutil.Process().children(recursive=True)


def running(processes):
    def is_running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(is_running, processes))
