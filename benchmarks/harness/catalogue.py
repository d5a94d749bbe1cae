"""Which benchmarks there are, and which of them `--quick` runs."""

_BY_SUBJECT = {
    "training": ("demonstration", "train_step", "whole_run", "pipeline", "ranking_loss", "sampling"),
    "scoring": ("score_command", "scoring", "batched_scoring", "metrics", "perceptual", "memory"),
    "devices": ("agreement", "gpu", "tpu"),
}
MODULES = {name: f"benchmarks.{subject}.{name}" for subject, names in _BY_SUBJECT.items() for name in names}

# The most telling first: a benchmark, its cases, and the second by which they must end on an accelerator. Time that one
# leaves goes to the next.
QUICK = (
    ("train_step", ["wadiqam fr"], 130),  # small kernels, where the host and CUDA graphs decide
    ("score_command", ["*"], 200),
    ("train_step", ["rrlriqa resnet50"], 385),  # large ones
    ("demonstration", ["*"], 430),
    ("agreement", ["training precision", "photo-lite", "ssim", "wadiqam", "rrlriqa"], 475),
)
