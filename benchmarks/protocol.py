"""A paper's whole protocol, with all its repeats, validation, tests and saves.

It joins the compilers' estimates of the devices' time to the host's time as measured here. Compiling and the first
decoding of the training images are left out.
"""

import json
from collections.abc import Iterator
from pathlib import Path

from benchmarks.launch import rows_of
from benchmarks.presets import paper_presets
from benchmarks.protocol_device import HARDWARE
from benchmarks.protocol_host import DiskTimes, HostTimes, disk_times, host_times
from benchmarks.timing import Options, Row
from jiqa.experiment.config_files import load_config

CASES = paper_presets()
_RELEASE = json.loads(Path(__file__).with_name("protocol_release.json").read_text())["seconds"]
_BYTES_PER_SECOND_TO_HOST = 10e9  # assumed


def run(case: str, options: Options) -> Iterator[Row]:
    estimates = {}
    for name, hardware in HARDWARE.items():
        wanted = options._replace(patterns=[f"{case} on {name}"])._asdict()
        for row in rows_of("protocol_device", wanted, like=hardware.compiler):
            if "stages" in row:
                estimates[name] = row
            elif "devices" not in row:  # a failure, or a compiler that is not installed
                yield row
    if not estimates:
        return
    disk = disk_times(load_config(case, {}))
    measured: dict[str, HostTimes] = {}
    for name, device in estimates.items():
        count = HARDWARE[name].devices
        layout = str([count, [(waves[0]["streams"], waves[0]["stack"]) for waves in device["stages"].values()]])
        if layout not in measured:
            measured[layout] = host_times(case, count, device["stages"])
        yield _row(case, name, device, measured[layout], disk)


def _row(case: str, name: str, device: Row, host: HostTimes, disk: DiskTimes) -> Row:
    seconds = host.other_seconds + host.scored_crops * device["seconds_per_scored_crop"]
    flops = 0
    for stage, waves in device["stages"].items():
        for wave, host_step in zip(waves, host.seconds_per_step[stage], strict=True):
            wave["host_seconds_per_step"] = host_step
            seconds += _wave_seconds(wave, disk)
            flops += wave["flops"]
    *_, last_waves = device["stages"].values()
    seconds += disk.model_seconds * sum(wave["repeats"] for wave in last_waves)
    host_step = last_waves[0]["host_seconds_per_step"] / last_waves[0]["repeats"]
    share = flops / seconds / (HARDWARE[name].devices * HARDWARE[name].peak_flops)
    release = _RELEASE.get(case, {}).get(name)
    return {
        "case": case,
        "dtype": "bfloat16",
        "hardware": name,
        "peer": f"the first engine, on {name}" if release else f"the peak of {name}",
        "ratio": release / seconds if release else share,
        "seconds": seconds,
        "host_seconds_per_step": host_step,  # of one repeat, in the last stage
        "other_host_seconds": host.other_seconds,
        "share_of_peak": share,
        "stages": device["stages"],
        "note": f"estimated; {share:.2f} of peak, and {1e3 * host_step:.3f} ms of the host's for a step",
    }


def _wave_seconds(wave: Row, disk: DiskTimes) -> float:
    on_devices = (wave["steps"] + wave["validation_steps"]) * wave["step_seconds"]
    on_host = wave["steps"] * wave["host_seconds_per_step"]
    # Streamed batches are cut ahead. Nothing else on the host is taken to overlap with the devices.
    training = max(on_devices, on_host) if wave["streams"] else on_devices + on_host
    # The loop waits for the copy of each save, and for the writing of the last. A save is put off while one is written.
    writing = wave["repeats"] * disk.checkpoint_seconds
    saves = min(wave["saves"], 1 + training / writing)
    return float(training + writing + saves * wave["repeats"] * wave["state_bytes"] / _BYTES_PER_SECOND_TO_HOST)
