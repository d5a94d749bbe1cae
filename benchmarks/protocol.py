"""A paper's whole protocol: the compilers' estimates of the device's time, joined to the host's time as measured."""

from collections.abc import Iterator
from statistics import mean

from benchmarks.launch import rows_of
from benchmarks.protocol_host import HostTimes, host_times
from benchmarks.timing import Options, Row

# Each preset, and its network's name among the scorers.
CASES = {
    "rankiqa:live": "vgg16",
    "rrlriqa:live": "resnet50",
    "diqam:live": "wadiqam fr",
    "bspiqa:isiqa": "resnet18",
    "pqr:clive": "resnet50",
    "pqr:clive_s_cnn": "s_cnn",
}


def run(case: str, options: Options) -> Iterator[Row]:
    host = host_times(case)
    programs = [*(f"{case}/{stage}" for stage in host.stages), f"{CASES[case]}/score"]
    for compiler in ("gpu", "tpu"):
        rows = [row for row in rows_of(compiler, options._replace(patterns=programs)._asdict()) if "seconds" in row]
        if len(rows) < len(programs):
            yield {"peer": f"the {compiler} compiler"}
        elif compiler == "gpu":
            yield _row(case, "1 x H100", host, {row["case"]: row for row in rows})
            yield _row(case, "8 x H100", host, {row["case"]: row["eight_gpus"] for row in rows})
        else:
            yield _row(case, "8 x TPU v5e", host, {row["case"]: row for row in rows})


def _row(case: str, hardware: str, host: HostTimes, device: dict[str, Row]) -> Row:
    scoring = device[f"{CASES[case]}/score"]
    seconds = host.other_seconds + host.scored_crops * scoring["seconds"] / scoring["images"]
    for name, stage in host.stages.items():
        step = device[f"{case}/{name}"]
        validation = stage.validation_crops * step["seconds"] / step["images"] / 3
        seconds += stage.steps * max(mean(stage.step_seconds), step["seconds"])
        seconds += stage.validations * max(mean(stage.validation_seconds), validation)
        seconds += stage.saves * mean(stage.save_seconds)
    return {
        "case": case,
        "dtype": "bfloat16",
        "hardware": hardware,
        "peer": "itself",
        "ratio": 1.0,
        "seconds": seconds,
        "host_seconds_per_step": mean(stage.step_seconds),
        "note": f"{hardware}; {host}",
    }
