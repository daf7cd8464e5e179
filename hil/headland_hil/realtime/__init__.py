"""The bench in real time: the unmodified daemon is another process, or runs on a board that is wired to this one."""
