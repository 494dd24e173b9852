"""Turns what pure-aloha.cc prints into metrics."""


def count_frames(run):
    counts = dict(line.split(": ") for line in run.stdout.splitlines())
    sent, decoded = int(counts["sent"]), int(counts["decoded"])
    return {"frames": sent, "frame_success": decoded / sent}
