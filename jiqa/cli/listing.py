"""List the models, metrics, configs and databases that have a name."""

import argparse
import textwrap


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """This command takes no arguments."""


def run(options: argparse.Namespace) -> int:
    from jiqa.datasets.opening import DATABASES
    from jiqa.experiment.presets import shipped_configs, shipped_presets
    from jiqa.scoring.catalogue import ALIASES, METRICS, SHIPPED, describe_scale
    from jiqa.support.registry import registered_by_plugins

    print("Scorers, for --model")
    for name, model in SHIPPED.items():
        first, *others = (alias for alias, meant in ALIASES.items() if meant == name)
        also = f"; also named {' and '.join(others)}" if others else ""
        print(f"  {first:12}{describe_scale((0, 100), True):42}{name}: {model.about}{also}")
    for name, entry in METRICS.items():
        scale = describe_scale(entry.score_range, entry.higher_is_better)
        print(f"  {name:12}{scale:29}{'needs --ref' * entry.needs_reference:13}{entry.about}")
    if added := registered_by_plugins():
        print("\nFrom plug-ins\n" + "\n".join(f"  {line}" for line in added))
    print("\nConfigs and their presets, for --config NAME[:PRESET]")
    for name in shipped_configs():
        presets = ", ".join(shipped_presets(name)) or "-"
        print(textwrap.fill(presets, 100, initial_indent=f"  {name:12}", subsequent_indent=" " * 14))
    print(f"\nDatabases, for --data NAME:PATH\n  {', '.join(DATABASES)}")
    return 0
